"""Each number that the paper prints, beside the one computed here, with a verdict."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Decimal

import numpy as np

from pkvn.models.expression import to_polynomial
from pkvn.problem.record import quantities
from pkvn.quantum.resources import register_sizes, resources
from pkvn.studies.paper.reproduction import TRIADS, Reproduction

DISAGREES = "DISAGREES"
_TITLES = dict(zip(TRIADS, ("NS", "Euler", "HM")))
_ENERGY_SPREAD = 0.163  # the paper's standard deviation of one trajectory's energy


@dataclass(frozen=True)
class PrintedNumber:
    quantity: str
    printed: str
    computed: float
    verdict: str


def _matches(text: str, value: float) -> bool:
    """Within one unit of the last digit, since the paper sometimes truncates."""
    return abs(value - float(text)) <= 10.0 ** int(Decimal(text).as_tuple().exponent) * (1 + 1e-9)


def _holds(quantity: str, printed: str, computed: float, holds: bool, verdict: str = "agrees") -> PrintedNumber:
    return PrintedNumber(quantity, printed, float(computed), verdict if holds else DISAGREES)


def equal(quantity: str, printed: str, computed: float) -> PrintedNumber:
    return _holds(quantity, printed, computed, _matches(printed, computed))


def counted(quantity: str, printed: int, computed: int) -> PrintedNumber:
    return _holds(quantity, str(printed), computed, computed == printed)


def below(quantity: str, limit: str, computed: float) -> PrintedNumber:
    return _holds(quantity, f"< {limit}", computed, computed < float(limit))


def sampled(quantity: str, printed: str, computed: float, error: float) -> PrintedNumber:
    """For a number that carries the noise of the paper's own ensemble."""
    return _holds(
        quantity,
        printed,
        computed,
        abs(computed - float(printed)) <= 3 * error,
        "agrees within sampling error",
    )


def differs(quantity: str, printed: str, computed: float, correct: str, why: str) -> PrintedNumber:
    """A known difference still fails if it is not the value that a separate program gives."""
    return _holds(quantity, printed, computed, _matches(correct, computed), f"known difference: {why}")


def judge(found: Reproduction) -> list[PrintedNumber]:
    return [claim for part in (_table, _confinement, _convergence, _domain, _triads) for claim in part(found)]


def _table(found: Reproduction) -> Iterator[PrintedNumber]:
    for name, loss in zip(TRIADS, ("3.0e-6", "1.7e-5", "2.6e-6")):
        title, box, result = _TITLES[name], found.problems[name].box, found.results[name]
        yield counted(f"{title}: grid points", 64000, box.points)
        yield counted(f"{title}: qubits", 18, sum(register_sizes(box)))
        yield equal(f"{title}: P_lost", loss, result.p_lost[-1])
        # The paper defines P_lost as 1 - P_ret, so its residual is one rounding; this one is a real check.
        worst = result.residual.max()
        yield _holds(f"{title}: residual", "round-off", worst, worst < 1e-14)
    storage = resources(found.problems["ns-triad"], 1e-3)
    yield counted("nonzeros in a row", 12, storage["nonzeros_per_row"])
    yield equal("sparse storage, MB", "6", storage["sparse_bytes"] / 1e6)
    yield equal("dense storage, GB", "33", storage["dense_bytes"] / 1e9)
    for name, printed in (
        ("ns-triad", ("0.300", "-0.800", "0.500")),
        ("hm-triad", ("0.1667", "-0.3333", "0.1667")),
    ):
        for j, component in enumerate(found.problems[name].field.components):
            coupling = (to_polynomial(component) or {})[tuple(m for m in range(3) if m != j)]
            yield equal(f"{_TITLES[name]}: C_{j + 1}", printed[j], coupling)


def _confinement(found: Reproduction) -> Iterator[PrintedNumber]:
    for name in ("ns-triad", "hm-triad"):
        yield below(
            f"{_TITLES[name]}: largest change of the norm ratio in a step",
            "0",
            np.diff(found.norm_ratios[name]).max(),
        )
    yield equal("Euler: norm ratio at t = 1", "1.000000", found.norm_ratios["euler-triad"][-1])


def _convergence(found: Reproduction) -> Iterator[PrintedNumber]:
    rows = {(row["order"], row["points"]): row for row in found.convergence["rows"]}
    limit = rows[4, 40]["extrapolated"]
    errors = {order: abs(rows[order, 40]["value"] - limit) for order in (2, 4)}
    yield equal("Richardson energy", "0.6151", limit)
    yield sampled("energy from 10^6 trajectories", "0.6149", found.sampled_energy, math.sqrt(2e-6) * _ENERGY_SPREAD)
    yield equal("energy error at M = 40, order 4", "4.1e-4", errors[4])
    yield equal("energy error at M = 40, order 2", "4.4e-3", errors[2])
    why = "the paper measures it against an extrapolation that assumes it; this is against the exact energy"
    yield differs("rate from M = 32 to 40, order 4", "4.00", rows[4, 40]["rate"], "3.8", why)
    yield equal("rate from M = 32 to 40, order 2", "2.0", rows[2, 40]["rate"])
    yield equal("P_lost at M = 16", "1.2e-2", rows[4, 16]["p_lost"])
    yield equal("P_lost at M = 28", "4.9e-5", rows[4, 28]["p_lost"])
    yield equal("P_lost at M = 28, t = 1.5", "6.5e-5", found.results["coarse"].p_lost[-1])


def _domain(found: Reproduction) -> Iterator[PrintedNumber]:
    rows = {row["margin"]: row for row in found.domain["rows"]}
    exact = found.domain["reference"]["value"]
    for margin, loss in ((2, "0.15"), (3, "0.032"), (5, "1.5e-4"), (7, "2.9e-8"), (8, "1.4e-10")):
        yield equal(f"P_lost at margin {margin}", loss, rows[margin]["p_lost"])
    noise = 100 * _ENERGY_SPREAD / math.sqrt(200_000) / exact
    for margin, cells, error in ((2, "2.31", "7.8"), (6, "1.58", "0.012"), (8, "1.36", "0.07")):
        yield equal(f"sigma in cells at margin {margin}", cells, rows[margin]["sigma_in_cells"])
        yield sampled(f"energy error at margin {margin}, %", error, 100 * rows[margin]["error"] / exact, noise)
    best = min(rows, key=lambda margin: rows[margin]["error"])
    yield _holds("margin with the least error", "5 to 6", best, best in (5, 6))


def _triads(found: Reproduction) -> Iterator[PrintedNumber]:
    def percent_off(name: str, label: str) -> float:
        result = found.results[name]
        return float(100 * abs(quantities(vars(result))[label][-1] / found.exact[name][label] - 1))

    yield below("NS: error of <a1>, %", "0.1", percent_off("ns-triad", "mean a1"))
    yield differs(
        "NS: error of <a2>, %",
        "< 0.1",
        percent_off("ns-triad", "mean a2"),
        "0.28",
        "M = 40 is too coarse for that",
    )
    yield below("NS: error of <a3>, %", "0.1", percent_off("ns-triad", "mean a3"))
    for name in ("ns-triad", "hm-triad"):
        for label, symbol in (("energy", "E"), ("z", "Z")):
            yield below(f"{_TITLES[name]}: error of <{symbol}>, %", "0.2", percent_off(name, label))
    euler = found.results["euler-triad"]
    energy = np.asarray(euler.energy)
    yield equal("Euler: E at t = 0", "0.7041", energy[0])
    yield equal("Euler: Z at t = 0", "0.9788", euler.z[0])
    yield equal("Euler: energy drift", "2.0e-4", energy[0] - energy[-1])
    yield equal("Euler: <a1> at t = 1", "1.10", euler.mean[-1, 0])
    exact = found.exact["euler-triad"]["mean a2"]
    yield differs("Euler: <a2> at t = 1", "0.27", euler.mean[-1, 1], "0.2358", f"the exact value is {exact:.5f}")
    yield equal("Euler: <a3> at t = 1", "0.78", euler.mean[-1, 2])
    error = (found.results["coarse"].summary or {})["l2_error"]
    why = f"the exact marginal has one, and psi at M = 28 is {error:.0%} wrong by t = 1.5"
    yield _holds(
        "peaks of the (a1, a2) marginal at t = 0.9",
        "several",
        found.exact_peaks,
        found.exact_peaks == 1,
        f"known difference: {why}",
    )


def markdown(rows: list[PrintedNumber]) -> str:
    lines = ["| quantity | printed | computed | verdict |", "|---|---|---|---|"]
    cells = ((c.quantity.replace("<", r"\<"), c.printed, f"{c.computed:.5g}", c.verdict) for c in rows)
    return "\n".join(lines + [f"| {' | '.join(row)} |" for row in cells]) + "\n"
