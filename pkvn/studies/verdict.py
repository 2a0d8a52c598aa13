"""Whether a run and its ensemble agree, in one sentence."""

from typing import Any

import numpy as np

from pkvn.problem.record import LARGE_LOSS, quantities
from pkvn.storage.reader import StoredResult
from pkvn.studies.ensemble import Statistics, shown

_ERRORS, _LEAST_SHARE = 5.0, 0.01
_FEWEST_HITS = 10


def judge(result: StoredResult, ensemble: Statistics, samples: int) -> dict[str, Any]:
    """A difference counts if it is beyond the ensemble's noise, and beyond the accuracy or 1% of the number's scale."""
    grid, times = quantities(vars(result)), result.time[ensemble.rows]
    share = max(_LEAST_SHARE, result.case["solver"].get("accuracy") or 0)
    faults, too_rare = {}, []
    for label, values in ensemble.value.items():
        kind, _, name = label.partition(" ")
        mine, noise = grid[label][ensemble.rows], ensemble.error[label]
        difference = np.abs(mine - values)
        scale = ensemble.value[f"std {name}"] if kind in ("mean", "std") else np.abs(values)
        if kind in ("region", "p_lost"):  # no hit, or a few, says little
            noise = np.fmax(noise, np.sqrt(np.fmax(mine, 1 / samples) / samples))
            scale = np.fmax(scale, share * (kind == "p_lost"))
            too_rare += [f"P({name})"] * bool(kind == "region" and values[-1] * samples < _FEWEST_HITS)
        elif kind == "observable":
            scale = np.fmax(scale, noise * np.sqrt(samples))
        elif kind == "mean" and name in (result.case["grid"].get("periodic") or ()):
            period = np.ptp(result.case["grid"]["bounds"][result.variables.index(name)])
            difference = np.minimum(difference, period - difference)
        if (wrong := difference > _ERRORS * noise + share * scale + 1e-12).any():
            row = int(np.argmax(wrong))
            faults[label] = times[row], mine[row], values[row]
    if faults:
        label, (time, mine, theirs) = min(faults.items(), key=lambda item: item[1][0])
        verdict = (
            f"they disagree from t = {time:.4g}, where {shown(label)} is {mine:.4g} on the grid and {theirs:.4g} by "
            f"the trajectories; {len(faults)} of the {len(ensemble.value)} quantities differ."
        )
    else:
        verdict = f"they agree at every time, to within {_ERRORS:g} standard errors and {share:.0%}."
    if result.trusted_until < result.time[-1]:
        verdict += f" The density itself is trusted only up to t = {result.trusted_until:.4g}."
    if result.p_lost[-1] > LARGE_LOSS:
        verdict += f" Both leave out the {result.p_lost[-1]:.1%} that the layer absorbed."
    if too_rare:
        verdict += f" Too few trajectories reach {', '.join(too_rare[:5])} to check it."
    return {"agrees": not faults, "verdict": verdict}
