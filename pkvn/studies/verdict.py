"""Whether a run and its ensemble agree, in one sentence."""

from dataclasses import replace
from typing import Any

import numpy as np

from pkvn.accuracy.paths import FEWEST_EFFECTIVE
from pkvn.accuracy.statistics import Statistics, shown
from pkvn.accuracy.tally import STANDARD_ERRORS
from pkvn.problem.record import LARGE_LOSS, quantities
from pkvn.storage.reader import StoredResult, is_shown

_LEAST_SHARE = 0.01  # of a number's scale
_FEWEST_HITS = 10  # trajectories in a region, which give its probability to a third
_ROUNDING = 1e-12


def judge(result: StoredResult, ensemble: Statistics, samples: int) -> dict[str, Any]:
    """A difference counts if it is beyond the ensemble's noise, and beyond the accuracy or 1% of the number's scale."""
    grid, times = quantities(vars(result)), result.time[ensemble.rows]
    share = max(_LEAST_SHARE, result.case["solver"].get("accuracy") or 0)
    faults, too_rare = {}, []
    is_judged = (ensemble.effective > min(FEWEST_EFFECTIVE, samples / 4)) | (result.log_evidence is None)
    estimates = {label: each for label, each in ensemble.estimates.items() if is_shown(label, result)}
    for label, expected in estimates.items():
        (kind, _, name), mine = label.partition(" "), grid[label][ensemble.rows]
        if kind in ("region", "p_lost"):  # no hit, or a few, says little
            error = np.fmax(expected.error, np.sqrt(np.fmax(mine, 1 / samples) / samples))
            expected = replace(expected, error=error, scale=np.fmax(expected.scale, share * (kind == "p_lost")))
            too_rare += [f"P({name})"] * bool(kind == "region" and expected.value[-1] * samples < _FEWEST_HITS)
        if (wrong := is_judged & (expected.excess(mine) > share * expected.scale + _ROUNDING)).any():
            row = int(np.argmax(wrong))
            faults[label] = times[row], mine[row], expected.value[row]
    if faults:
        label, (time, mine, theirs) = min(faults.items(), key=lambda item: item[1][0])
        verdict = (
            f"they disagree from t = {time:.4g}, where {shown(label)} is {mine:.4g} in the run and {theirs:.4g} by "
            f"the trajectories; {len(faults)} of the {len(estimates)} quantities differ."
        )
    else:
        verdict = f"they agree at every time, to within {STANDARD_ERRORS:g} standard errors and {share:.0%}."
    if not is_judged.all():
        verdict = verdict.replace("at every time", "wherever they can be compared")
        verdict += (
            f" From t = {times[np.argmin(is_judged)]:.4g}, the readings leave too few trajectories to check the run: "
            f"{ensemble.effective.min():.0f} in effect."
        )
    if result.trusted_until < result.time[-1]:
        verdict += f" The density itself is trusted only up to t = {result.trusted_until:.4g}."
    if result.p_lost[-1] > LARGE_LOSS:
        verdict += f" Both leave out the {result.p_lost[-1]:.1%} that was absorbed."
    if unknown := [shown(label) for label in estimates if np.isnan(grid[label][-1])]:
        verdict += f" The run has no last value of {', '.join(unknown[:5])} to check."
    if too_rare:
        verdict += f" Too few trajectories reach {', '.join(too_rare[:5])} to check it."
    return {"agrees": not faults, "verdict": verdict}
