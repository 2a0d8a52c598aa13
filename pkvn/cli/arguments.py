"""Argument parsing shared by the subcommands."""

import argparse
import os
import re
from collections.abc import Sequence
from typing import IO, TYPE_CHECKING, Any, NoReturn

from pkvn.errors import InputError, suggest
from pkvn.runtime import launcher, subjobs

if TYPE_CHECKING:
    from pkvn.case.schema import Case

EXIT_STATUSES = {"complete": 0, "abandoned": 1, "inaccurate": 1, "stopped": 75}  # EX_TEMPFAIL: try again later


class Parser(argparse.ArgumentParser):
    def __init__(self, prog: str, description: str = "", epilog: str = "", **options: Any) -> None:
        super().__init__(
            prog,
            description=description,
            epilog=epilog,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,  # a later flag must not change what a script's abbreviation means
            **options,
        )

    def error(self, message: str) -> NoReturn:
        unknown = re.match(r"unrecognized arguments: (--[\w-]+)", message)
        flags = [flag for flag in self._option_string_actions if flag.startswith("--")]
        hint = suggest(unknown[1], flags) if unknown and len(flags) > 1 else f"see '{self.prog} --help'."
        raise InputError(f"{message}; {hint}")

    def print_help(self, file: "IO[str] | Any" = None) -> None:
        if launcher.launched()[1] == 0:
            super().print_help(file)

    def add_case(self, with_engine: bool = True) -> None:
        self.add_argument("case", nargs="?", metavar="CASE", help="a TOML file or a bundled case (default: ns-triad)")
        self.add_argument(
            "--set",
            action="append",
            default=[],
            metavar="section.key=VALUE",
            help="override one key; VALUE is TOML or a bare word; repeat as needed",
        )
        if with_engine:
            self.add_argument("--engine", metavar="mfn|stencil", help="short for --set solver.engine=...")

    def add_accuracy(self) -> None:
        self.add_argument(
            "--accuracy",
            dest="wanted_accuracy",
            type=share,
            metavar="ERROR",
            help="the L2 error of psi to stay within, such as 0.01; what the case leaves unset is chosen for it",
        )

    def add_out(self) -> None:
        self.add_argument("--out", metavar="DIR", help="the folder to write (default: a new one under runs/)")
        self.add_argument("--overwrite", action="store_true", help="replace results already in --out")

    def add_json(self) -> None:
        self.add_argument("--json", action="store_true", help="print JSON, and nothing else, on standard output")

    def add_launcher(self) -> None:
        self.add_argument(
            "--launcher",
            default=subjobs.DEFAULT_LAUNCHER,
            metavar="COMMAND",
            help="how to start ranks, such as 'srun -n {ranks}' (default: '%(default)s')",
        )

    def add_format(self) -> None:
        self.add_argument("--format", choices=("png", "pdf"), default="png", help="of the figures (default: png)")

    def parse_with_petsc(self, words: Sequence[str]) -> tuple[argparse.Namespace, list[str]]:
        """Set aside PETSc's options: a single dash and a name, perhaps followed by a value."""
        ours: list[str] = []
        petsc: list[str] = []
        takes_value = False
        for word in words:
            if re.fullmatch(r"-[A-Za-z]\w+", word):
                if f"-{word}" in self._option_string_actions:
                    raise InputError(f"{word} needs two dashes: -{word}.")
                petsc.append(word)
                takes_value = True
                continue
            is_value = takes_value and not re.match(r"-[-A-Za-z]", word) and not _names_a_case(word, petsc[-1])
            (petsc if is_value else ours).append(word)
            takes_value = False
        return self.parse_args(ours), petsc


def _names_a_case(word: str, option: str) -> bool:
    from pkvn.case.reader import bundled

    is_file = os.path.isfile(word) and not re.search("file|yaml|history|info|trace", option)
    return is_file or word.lower().endswith(".toml") or word.lower() in bundled()


def case_from(args: argparse.Namespace, fallback: Any = None) -> "Case":
    from pkvn.case.reader import DEFAULT_CASE, parse_settings, read_case

    overrides = parse_settings(args.set)
    if getattr(args, "engine", None) is not None:
        overrides["solver.engine"] = args.engine
    if getattr(args, "wanted_accuracy", None):
        overrides["solver.accuracy"] = args.wanted_accuracy
    return read_case(args.case if args.case is not None else fallback or DEFAULT_CASE, overrides)


def choose_subcommand(prog: str, words: Sequence[str], choices: dict[str, str]) -> str | None:
    """The first word, checked; or None after printing the list that --help asks for."""
    if not words or words[0] in ("-h", "--help"):
        listing = "\n".join(f"  {name:12} {does}" for name, does in choices.items())
        print(f"usage: {prog} WHAT [arguments]\n\n{listing}\n\n'{prog} WHAT --help' explains each.")
        return None
    if words[0] not in choices:
        raise InputError(f"there is no '{prog} {words[0]}'; {suggest(words[0], choices)}")
    return words[0]


def count(text: str) -> int:
    """A positive whole number, also as 1e5 or 100,000."""
    try:
        value = float(text.replace(",", "") if re.fullmatch(r"\d{1,3}(,\d{3})+", text) else text)
    except ValueError:
        value = 0
    if not (1 <= value < 1e15 and value == int(value)):
        raise argparse.ArgumentTypeError(f"needs a positive whole number, not '{text}'")
    return int(value)


def positive(text: str) -> float:
    try:
        if 0 < float(text) < float("inf"):
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"needs a positive number, not '{text}'")


def share(text: str) -> float:
    """As 0.01 or as 1%."""
    return positive(text.removesuffix("%")) / (100 if text.endswith("%") else 1)


def duration(text: str) -> float:
    """Seconds, from 90, 90s, 30m, 1.5h, MM:SS or [D-]HH:MM:SS."""
    seconds = 0.0
    if match := re.fullmatch(r"(\d+\.?\d*|\.\d+)([smhd]?)", text):
        seconds = float(match[1]) * {"m": 60, "h": 3600, "d": 86400}.get(match[2], 1)
    elif match := re.fullmatch(r"(?:(?:(\d+)-)?(\d+):)?(\d+):(\d+)", text):
        seconds = sum(int(part or 0) * unit for part, unit in zip(match.groups(), (86400, 3600, 60, 1)))
    if seconds <= 0:
        raise argparse.ArgumentTypeError(f"needs a time such as 90 (seconds), 30m, 2h or 11:30:00, not '{text}'")
    return seconds


def seed(text: str) -> int:
    if not text.isdigit():
        raise argparse.ArgumentTypeError(f"needs a whole number from 0 up, not '{text}'")
    return int(text)


def add_list(parser: Parser, flag: str, item: Any, help: str, default: Sequence[Any] | None = None) -> None:
    """An option whose values may be separated by spaces or by commas."""

    class Flatten(argparse.Action):
        def __call__(self, _: Any, namespace: argparse.Namespace, values: Any, option: Any = None) -> None:
            words = [word for value in values for word in value.split(",") if word]
            try:
                setattr(namespace, self.dest, list(dict.fromkeys(map(item, words or [""]))))
            except argparse.ArgumentTypeError as failure:
                raise argparse.ArgumentError(self, str(failure)) from None

    shown = f" (default: {' '.join(map(str, default))})" if default else ""
    parser.add_argument(flag, nargs="+", action=Flatten, default=default, metavar="X", help=help + shown)
