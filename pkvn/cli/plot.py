"""``pkvn plot``."""

from collections.abc import Sequence

from pkvn.cli.arguments import Parser, add_list, say
from pkvn.storage import files
from pkvn.storage.folder import writable_folder
from pkvn.storage.reader import load, mode_indices


def main(words: Sequence[str]) -> None:
    parser = Parser(
        "pkvn plot",
        "Draw a run's time series, probability ledger, corner plot and the evolution of one marginal.\n"
        "After 'pkvn compare', the series show the ensemble's points too. The run may still be going.",
        "example:\n  pkvn plot runs/first --axes a1 a3 --format pdf --animate",
    )
    parser.add_argument("run", metavar="RUN", help="the folder of a run")
    add_list(parser, "--axes", str, "the variables of the evolving marginal (default: the first two)")
    parser.add_argument("--animate", action="store_true", help="also write the evolution as a GIF")
    parser.add_format()
    parser.add_argument("--out", metavar="DIR", help="where the figures go (default: the run's folder)")
    args = parser.parse_args(words)
    result = load(args.run)
    names = tuple(args.axes or result.variables[:2])
    mode_indices(names, result.variables)
    comparison = files.read_json(result.folder / files.COMPARISON)
    folder = writable_folder(args.out or result.folder, "plots")
    from pkvn.plots import marginals, series

    paths = [folder / f"{name}.{args.format}" for name in ("series", "ledger", "corner", "evolution")]
    series.draw_series(result, comparison, paths[0])
    series.draw_ledger(result, comparison, paths[1])
    marginals.draw_corner(result, paths[2])
    marginals.draw_evolution(result, names, paths[3])
    if args.animate:
        paths.append(folder / "evolution.gif")
        marginals.draw_animation(result, names, paths[4])
    print(*paths, sep="\n")
    if not result.case["output"]["every"]:
        say("note: the run kept only its first and last marginals; set output.every for those between.")
