"""``pkvn plot``."""

from collections.abc import Sequence
from itertools import combinations

from pkvn.cli.arguments import Parser, add_list, say
from pkvn.storage import files
from pkvn.storage.folder import writable_folder
from pkvn.storage.reader import load


def main(words: Sequence[str]) -> None:
    parser = Parser(
        "pkvn plot",
        "Draw a run's time series, probability ledger, corner plot and the evolution of one marginal.\n"
        "After 'pkvn compare', the series show the ensemble's points too. The run may still be going.",
        "example:\n  pkvn plot runs/first --axes a1 a3 --format pdf --animate",
    )
    parser.add_argument("run", metavar="RUN", help="the folder of a run")
    add_list(parser, "--axes", str, "the variables of the evolving marginal (default: the first stored pair)")
    parser.add_argument("--animate", action="store_true", help="also write the evolution as a GIF")
    parser.add_format()
    parser.add_argument("--out", metavar="DIR", help="where the figures go (default: the run's folder)")
    args = parser.parse_args(words)
    result = load(args.run)
    stored = (each for count in (2, 1) for each in combinations(result.variables, count) if result.has_marginal(*each))
    names = tuple(args.axes or next(stored, ()))
    if names:
        result.marginal(*names)  # refuses one that is unknown or was not stored
    comparison = files.read_json(result.folder / files.COMPARISON)
    folder = writable_folder(args.out or result.folder, "plots")
    from pkvn.plots import marginals, series

    paths = [folder / f"{name}.{args.format}" for name in ("series", "ledger", "corner", "evolution")]
    series.draw_series(result, comparison, paths[0])
    series.draw_ledger(result, comparison, paths[1])
    if not names:
        print(*paths[:2], sep="\n")
        say("note: the run stored no marginals; see output.marginals.")
        return
    marginals.draw_corner(result, paths[2])
    marginals.draw_evolution(result, names, paths[3])
    if args.animate:
        paths.append(folder / "evolution.gif")
        marginals.draw_animation(result, names, paths[4])
    print(*paths, sep="\n")
    if not result.case["output"]["every"]:
        say("note: the run kept only its first and last marginals; set output.every for those between.")
