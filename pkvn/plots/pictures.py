"""The set of pictures of one stored run, or of several laid over each other."""

import base64
from collections.abc import Sequence
from itertools import combinations
from typing import Any

from pkvn.errors import InputError
from pkvn.plots import marginals, series, style
from pkvn.storage import files
from pkvn.storage.reader import StoredResult


class Figures(dict[str, Any]):
    def _repr_html_(self) -> str:
        """For a notebook."""
        images = (base64.b64encode(figure._repr_png_()).decode() for figure in self.values())
        return "<br>".join(f'<img src="data:image/png;base64,{image}">' for image in images)


def evolving_marginal(result: StoredResult, wanted: tuple[str, ...]) -> tuple[str, ...]:
    """None if the run stored none."""
    stored = (each for count in (2, 1) for each in combinations(result.variables, count) if result.has_marginal(*each))
    if names := wanted or next(stored, ()):
        result.marginal(*names)  # refuses one that is unknown or was not stored
    return names


def draw_runs(results: Sequence[StoredResult], axes: tuple[str, ...]) -> Figures:
    """The ensemble's points and the evolution are the first run's."""
    first, names = results[0], evolving_marginal(results[0], axes)
    for other in results:
        if other.variables != first.variables:
            raise InputError(f"{other.folder} has other variables than {first.folder}; draw them apart.")
    comparison = files.read_json(first.folder / files.COMPARISON)
    figures = Figures(series=series.draw_series(results, comparison), ledger=series.draw_ledger(results, comparison))
    if names:
        figures.update(corner=marginals.draw_corner(results), evolution=marginals.draw_evolution(first, names))
    for name, figure in figures.items():
        style.name_the_method(figure, results[:1] if name == "evolution" else results)
    return figures
