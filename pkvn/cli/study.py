"""``pkvn study convergence | domain | scaling | paper``."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pkvn import text
from pkvn.case.engines import ENGINES
from pkvn.case.reader import read_case
from pkvn.case.schema import HERMITE, SPECTRAL
from pkvn.cli.arguments import Parser, add_list, case_from, choose_subcommand, count, positive
from pkvn.errors import InputError, RunError
from pkvn.hermite.plan import ENGINE_NAMES
from pkvn.problem.building import build_problem
from pkvn.runtime import startup, subjobs
from pkvn.runtime.failures import on_root
from pkvn.storage import files
from pkvn.storage.folder import study_folder

_STUDIES = {
    "convergence": "Refine the grid or the degree, and measure the error against trajectories and by Richardson.",
    "domain": "Vary the size of the box at a fixed number of points.",
    "scaling": "Time a case over a list of rank counts, or collect the runs of a job array.",
    "paper": "Reproduce the paper's table and seven figures, with a verdict on each number.",
}


def main(words: Sequence[str]) -> None:
    if name := choose_subcommand("pkvn study", words, _STUDIES):
        parser = Parser(f"pkvn study {name}", _STUDIES[name])
        parser.add_out()
        parser.add_format()
        parser.add_json()
        {"scaling": _scaling, "paper": _paper}.get(name, _refinement)(name, parser, words[1:])


def _order(word: str) -> int | str:
    return SPECTRAL if word.lower() == SPECTRAL else count(word)


def publish(name: str, study: dict[str, Any], folder: Path, shown: str, as_json: bool) -> None:
    files.write_json(folder / f"{name}.json", study)
    files.write_csv(folder / f"{name}.csv", study["rows"])
    print(files.as_json(study) if as_json else f"\n{shown}\n\nwritten to {folder}")


def _refinement(name: str, parser: Parser, words: Sequence[str]) -> None:
    parser.add_case()
    parser.add_argument("--quantity", metavar="NAME", help="energy, z, a variable, an observable or a region")
    if name == "convergence":
        add_list(parser, "--points", count, "along the longest axis (default: several, up to the case's)")
        add_list(parser, "--orders", _order, "stencil orders (default: the case's)")
        add_list(parser, "--degrees", count, "of Hermite functions, in place of those (default: up to the case's)")
    else:
        add_list(parser, "--margins", positive, "values of grid.margin", range(2, 9))
    args, petsc_options = parser.parse_with_petsc(words)
    comm = startup.start_command(petsc_options)
    from pkvn.accuracy import statistics
    from pkvn.studies import refinement

    case = on_root(comm, lambda: case_from(args))
    if name == "convergence" and args.degrees:
        case = read_case(case, {"grid.degree": max(args.degrees)})
    if (is_series := case.grid.basis == HERMITE) and (name == "domain" or args.points or args.orders):
        raise InputError("Hermite functions have no box, points or order; use 'pkvn study convergence' with --degrees.")
    refinement.choose_quantity(build_problem(case), args.quantity)
    # Coarse grids are the point, and a tolerance that an accuracy chose would put a floor under the errors.
    chosen = {"solver.tolerance": None} if case.solver.accuracy else {}
    case = read_case(case, {"solver.accuracy": None, "solver.loss_is_error": None, **chosen})
    folder = on_root(comm, lambda: study_folder(args.out, f"{case.name}-{name}", args.overwrite))
    if is_series:
        study = refinement.convergence_in_degree(case, args.degrees, args.quantity, comm)
    elif name == "convergence":
        study = refinement.convergence(case, args.points, args.orders, args.quantity, comm)
    else:
        study = refinement.domain(case, args.margins, args.quantity, comm)
    if comm.rank == 0:
        from pkvn.studies import figures

        exact = study["reference"]
        rows = [
            {key: text.cell(value, 8) if key in ("value", "extrapolated") else value for key, value in row.items()}
            for row in study["rows"]
        ]
        shown = (
            f"{text.records(rows, digits=3)}\n\nreference {statistics.shown(study['quantity'])}: {exact['value']:.8g} "
            f"+- {exact['uncertainty']:.1g}, from {exact['method']}"
        )
        getattr(figures, "draw_degrees" if is_series else f"draw_{name}")(study, folder / f"{name}.{args.format}")
        publish(name, study, folder, shown, args.json)


def _scaling(name: str, parser: Parser, words: Sequence[str]) -> None:
    from pkvn.studies import scaling

    parser.epilog = (
        "Start it without mpiexec. Examples:\n"
        "  pkvn study scaling ns-4 --ranks 1 2\n"
        "  pkvn study scaling ns-6 --ranks 16 32 64 --engine stencil --launcher 'srun -n {ranks}'\n"
        "  pkvn study scaling --collect runs/array"
    )
    parser.add_case()
    add_list(parser, "--ranks", count, "rank counts", (1, 2))
    parser.add_argument("--mode", choices=(*scaling.MODES, "both"), default="both", help="(default: both)")
    parser.add_argument(
        "--base-ranks",
        type=count,
        metavar="N",
        help="where weak scaling has the case's own grid (default: the fewest)",
    )
    parser.add_launcher()
    parser.add_argument("--collect", nargs="+", metavar="DIR", help="run nothing; use the runs under these folders")
    args, petsc_options = parser.parse_with_petsc(words)
    if args.collect:
        rows = scaling.tabulate(runs := scaling.find_runs(args.collect))
        folder = study_folder(args.out, name, args.overwrite)
    else:
        case = case_from(args)
        engines = [case.solver.engine] if args.engine else list(ENGINE_NAMES if case.grid.basis == HERMITE else ENGINES)
        modes = scaling.MODES if args.mode == "both" else [args.mode]
        trials = scaling.trials(build_problem(case), args.ranks, args.base_ranks or min(args.ranks), engines, modes)
        subjobs.launch_of(args.launcher, 1)
        folder = study_folder(args.out, f"{case.name}-{name}", args.overwrite)
        run_words = [
            *filter(None, [args.case]),
            *(f"--set={setting}" for setting in args.set),
            *petsc_options,
        ]
        rows = scaling.tabulate(runs := scaling.launch(trials, run_words, args.launcher, folder))
    from pkvn.studies.figures import draw_scaling

    draw_scaling(rows, folder / f"{name}.{args.format}")
    with_units = [{f"{key} (s)" if key in scaling.PARTS else key: value for key, value in row.items()} for row in rows]
    publish(name, {"rows": rows}, folder, text.records(with_units, digits=3), args.json)
    if (worst := max(row["difference"] or 0.0 for row in rows)) > (allowed := scaling.agreement(runs)):
        raise RunError(f"runs of the same grid differ by {worst:.1e}, more than {allowed:g}; run 'pkvn doctor'.")


def _paper(name: str, parser: Parser, words: Sequence[str]) -> None:
    parser.epilog = "Exits with status 1 if any number disagrees, other than the known differences."
    parser.add_argument("--engine", default="mfn", metavar="mfn|stencil", help="(default: mfn)")
    args, petsc_options = parser.parse_with_petsc(words)
    engine = read_case(overrides={"solver.engine": args.engine}).solver.engine
    comm = startup.start_command(petsc_options)
    from pkvn.studies.paper import reproduction, verdicts

    folder = on_root(comm, lambda: study_folder(args.out, name, args.overwrite))
    found = reproduction.reproduce(folder, engine, comm)
    judged = verdicts.judge(found)

    def write_up() -> None:
        from pkvn.studies.paper.figures import draw_paper

        draw_paper(found, folder, args.format)
        (folder / "paper.md").write_text(verdicts.markdown(judged))
        rows = [vars(number) for number in judged]
        publish(name, {"rows": rows}, folder, text.records(rows, digits=5), args.json)

    on_root(comm, write_up)
    if wrong := [number.quantity for number in judged if number.verdict == verdicts.DISAGREES]:
        raise RunError(f"these disagree with the paper: {'; '.join(wrong)}.")
