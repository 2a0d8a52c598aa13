"""``pkvn cases``."""

from collections.abc import Sequence

from pkvn import text
from pkvn.case.keys import described_keys
from pkvn.case.reader import bundled
from pkvn.cli.arguments import Parser
from pkvn.errors import InputError, suggest


def main(words: Sequence[str]) -> None:
    parser = Parser("pkvn cases", "List the bundled cases, or print one.", "example:\n  pkvn cases ns-triad > my.toml")
    parser.add_argument("name", nargs="?", metavar="NAME", help="the case to print")
    parser.add_argument("--keys", action="store_true", help="list the keys that a case may have")
    name = (args := parser.parse_args(words)).name
    if args.keys:
        print(text.table([("key", "default", "meaning"), *described_keys()]))
        return
    cases = {key: path.read_text(encoding="utf-8") for key, path in bundled().items()}
    if name is None:
        print(text.table((key, content.partition("\n")[0].lstrip("# ")) for key, content in cases.items()))
    elif name.lower() in cases:
        print(cases[name.lower()], end="")
    else:
        raise InputError(f"there is no bundled case '{name}'; {suggest(name, cases)}")
