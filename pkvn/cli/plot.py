"""``pkvn plot``."""

from collections.abc import Sequence

from pkvn.cli.arguments import Parser, add_list
from pkvn.result import load
from pkvn.runtime.messages import logger
from pkvn.storage.folder import writable_folder


def main(words: Sequence[str]) -> None:
    parser = Parser(
        "pkvn plot",
        "Draw a run's time series, probability ledger, corner plot and the evolution of one marginal.\n"
        "After 'pkvn compare', the series show the ensemble's points too. The run may still be going.",
        "example:\n  pkvn plot runs/first --axes a1 a3 --format pdf --animate",
    )
    parser.add_argument("run", metavar="RUN", help="the folder of a run")
    parser.add_argument("others", nargs="*", metavar="OTHER", help="more runs, to lay over the first")
    add_list(parser, "--axes", str, "the variables of the evolving marginal (default: the first stored pair)")
    parser.add_argument("--animate", action="store_true", help="also write the evolution as a GIF")
    parser.add_format()
    parser.add_argument("--out", metavar="DIR", help="where the figures go (default: the run's folder)")
    args = parser.parse_args(words)
    results = [load(run) for run in (args.run, *args.others)]
    first, figures = results[0], results[0].plot(*results[1:], axes=args.axes or ())
    folder, prefix = writable_folder(args.out or first.folder, "plots"), "overlay-" * bool(args.others)
    from pkvn.plots import marginals, pictures, style

    for name, figure in figures.items():
        style.save(figure, path := folder / f"{prefix * (name != 'evolution')}{name}.{args.format}")
        print(path)
    if "evolution" not in figures:
        logger.info("note: the run stored no marginals; see output.marginals.")
        return
    if args.animate:
        marginals.draw_animation(
            first, pictures.evolving_marginal(first, tuple(args.axes or ())), folder / "evolution.gif"
        )
        print(folder / "evolution.gif")
    if len(first.snapshot_time) <= 2 < len(first.time) and not first.case["output"]["every"]:
        logger.info("note: the run kept only its first and last marginals; set output.every for those between.")
