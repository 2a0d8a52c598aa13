"""``pkvn plan``."""

from collections.abc import Sequence
from typing import Any

from pkvn import text
from pkvn.accuracy.choice.preview import preview
from pkvn.accuracy.diagnosis.before_run import warnings_before
from pkvn.case.engines import ENGINES
from pkvn.case.schema import Time
from pkvn.case.settings import open_keys
from pkvn.cli.arguments import Parser, case_from, count, duration
from pkvn.grid import plan as grid_plan
from pkvn.hermite import plan as hermite_plan
from pkvn.problem.building import build_problem
from pkvn.runtime.messages import logger
from pkvn.storage.files import as_json

_LONGEST_LINE = 400


def main(words: Sequence[str]) -> None:
    parser = Parser(
        "pkvn plan",
        "Show what a run would take. Allocates no grid and starts no MPI, so any size will do.",
        "example:\n  pkvn plan ns-7 -n 4096 --set grid.points=64",
    )
    parser.add_case()
    parser.add_argument("-n", "--ranks", type=count, default=1, help="the number of ranks (default: 1)")
    parser.add_accuracy()
    parser.add_argument(
        "--walltime", type=duration, metavar="TIME", help="the limit within which to choose for --accuracy"
    )
    parser.add_json()
    args = parser.parse_args(words)
    case, estimate = case_from(args), None
    if open_keys(case):
        case, estimate = preview(case, args.ranks, args.walltime)
    problem = build_problem(case)
    make_plan = (hermite_plan if problem.expansion else grid_plan).make_plan
    plan = {**make_plan(problem, args.ranks, warnings_before(problem)), "estimate": estimate}
    if args.json:
        print(as_json(plan))
        return
    ranks, has_matrix = plan["usable_ranks"], ENGINES[plan["engine"]].has_matrix
    asked = "" if ranks == args.ranks else f" (not the {args.ranks:,} asked for)"
    rows = [
        ("case", f"{plan['case']}, {plan['steps']} steps"),
        *([("basis", f"{problem.expansion}")] if problem.expansion else _size_of_grid(plan)),
        ("ranks", f"{ranks:,}{asked}, of at most {plan['most_ranks']:,}"),
        ("split", plan["shares"]),
        ("traffic", text.traffic(has_matrix, plan["distribution"], plan["traffic"], plan["imbalance"])),
    ]
    for engine, each in plan["memory_bytes_per_rank"].items():
        indices = "needs 64-bit indices" if plan["needs_64_bit_indices"][engine] else "32-bit indices suffice"
        rows.append(
            (
                f"memory, {engine}",
                f"{text.size(each)} a rank, {text.size(each * ranks)} in all; {indices}",
            )
        )
    rows += [("the layer", _confinement(plan["confinement"]))] * (not (estimate or problem.expansion))
    print(text.table(rows), _equations(plan), *([_estimate(estimate, case.time)] if estimate else []), sep="\n\n")
    for warning in plan["warnings"]:
        logger.warning(warning)


def _size_of_grid(plan: dict[str, Any]) -> list[tuple[str, str]]:
    points = f"{text.product(plan['shape'])} = {plan['points']:,}"
    return [("points", points), ("box", text.box(plan["bounds"], plan["frame"]))]


def _equations(plan: dict[str, Any]) -> str:
    rows = [
        (name, mean, rate, line if len(line) <= _LONGEST_LINE else f"{line[:_LONGEST_LINE]} ... (--json has all of it)")
        for name, mean, rate, line in zip(
            plan["variables"], plan["start_mean"], plan["field_at_mean"], plan["equations"]
        )
    ]
    return text.table([("", "start's mean", "rate there", "the equation as it was read"), *rows])


def _estimate(found: dict[str, Any], time: Time) -> str:
    cost = f"about {text.duration(found['seconds'])} and {text.size(found['memory_bytes'])}"
    outcome = f"It should reach the end in {cost}."
    if found["shortfall"]:
        reach = time.shown(time.elapsed(found["reach"]), 2)
        outcome = f"It should hold up to about {reach}, in {cost}.\nBut {found['shortfall']}"
    caveat = "This is a forecast, and a run that misses will change these settings:"
    return f"{outcome}\n{caveat}\n\n{found['chosen']}"


def _confinement(found: dict[str, Any] | None) -> str:
    """In terms of the distance from the origin."""
    if found is None:
        return "may absorb; that can be ruled out only for a steady polynomial field in a fixed box"
    bound, radius, clear = found["norm_bound"], found["start_radius"], found["clear_radius"]
    if bound is None:
        return (
            "may absorb, as "
            + ("the linear" if found["t_is_zero"] else "the nonlinear")
            + " terms can move points away from the origin"
        )
    reach = f"the start lies within {radius:.4g} of the origin, and will end within {bound:.4g}"
    if found["layer_proven_inactive"]:
        return f"stays inactive: {reach}; the layer begins at {clear:.4g}"
    if found["layer_should_stay_inactive"]:
        return f"should stay inactive: {reach}; that is no proof, as the layer begins at {clear:.4g}"
    return f"may absorb: {reach}{', under the forcing' if found['forcing'] else ''}; the layer begins at {clear:.4g}"
