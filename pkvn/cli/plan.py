"""``pkvn plan``."""

from collections.abc import Sequence
from typing import Any

from pkvn import text
from pkvn.cli.arguments import Parser, case_from, count, say
from pkvn.problem.definition import build_problem
from pkvn.problem.plan import make_plan
from pkvn.storage.files import as_json
from pkvn.trust.before import cautions


def main(words: Sequence[str]) -> None:
    parser = Parser(
        "pkvn plan",
        "Show what a run would take. Allocates no grid and starts no MPI, so any size will do.",
        "example:\n  pkvn plan ns-7 -n 4096 --set grid.points=64",
    )
    parser.add_case()
    parser.add_argument("-n", "--ranks", type=count, default=1, help="the number of ranks (default: 1)")
    parser.add_json()
    args = parser.parse_args(words)
    problem = build_problem(case_from(args))
    plan = make_plan(problem, args.ranks)
    plan["warnings"][:0] = cautions(problem)
    if args.json:
        print(as_json(plan))
        return
    ranks = plan["usable_ranks"]
    asked = "" if ranks == args.ranks else f" (not the {args.ranks:,} asked for)"
    rows = [
        ("case", f"{plan['case']}, {plan['steps']} steps"),
        ("points", f"{text.product(plan['shape'])} = {plan['points']:,}"),
        ("box", text.box(plan["bounds"], plan["frame"])),
        ("ranks", f"{ranks:,}{asked}, of at most {plan['most_ranks']:,}"),
        ("split", plan["shares"]),
        ("traffic", text.traffic(*(plan[key] for key in ("engine", "distribution", "traffic", "imbalance")))),
    ]
    for engine, each in plan["memory_bytes_per_rank"].items():
        indices = "needs 64-bit indices" if plan["needs_64_bit_indices"][engine] else "32-bit indices suffice"
        rows.append(
            (
                f"memory, {engine}",
                f"{text.size(each)} a rank, {text.size(each * ranks)} in all; {indices}",
            )
        )
    print(text.table(rows + _confinement(plan["confinement"])))
    for warning in plan["warnings"]:
        say(f"warning: {warning}")


def _confinement(found: dict[str, Any] | None) -> list[tuple[str, str]]:
    if found is None:
        return [("confinement", "analysed only for a steady polynomial field in a fixed box; the layer may be active")]
    bound, radius, clear = found["norm_bound"], found["start_radius"], found["clear_radius"]
    if found["layer_proven_inactive"]:
        verdict = f"stays inactive: the ball |a| <= {clear:.4g} is clear of it"
    elif found["layer_should_stay_inactive"]:
        verdict = f"should stay inactive, as |a| cannot grow; no proof, since only |a| <= {clear:.4g} is clear of it"
    else:
        verdict = "may be active: |a| can grow" + (" under the forcing" if found["forcing"] else "")
    return [
        ("T = 0", "yes: the nonlinear terms conserve |a|" if found["t_is_zero"] else "no"),
        ("gamma_min", f"{found['gamma_min']:.6g}"),
        (
            "norm bound",
            "none" if bound is None else f"|a| <= {bound:.4g} at the end, from {radius:.4g} at the start",
        ),
        ("layer", verdict),
    ]
