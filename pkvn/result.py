"""A stored run as users get it, which can also draw itself and become an xarray Dataset. Starts no MPI."""

import os
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from pkvn import text
from pkvn.errors import InputError
from pkvn.problem.definition import TRAJECTORIES
from pkvn.storage.layout import axis_name, nodes_name
from pkvn.storage.reader import StoredResult, open_run


class Result(StoredResult):
    """A stored run. `load` makes one.

    Args:
        path: A result, state or checkpoint file.

    Attributes:
        method: "grid" or "hermite", for a run; or "trajectories", for an answer of `sample`.
        time: The start, and the end of each step. It is the first axis of every series.
        p_ret, p_lost, residual: The ledger's series.
        mean, std, covariance, z, energy: The moments' series; ``energy`` is None unless the model is a Galerkin one.
        regions, regions_nodes, observables: Dictionaries of series, by name.
        log_evidence: The series of the logarithm of the likelihood of the readings so far; None without measurements.
        readings: Arrays by name, with an entry for each reading so far: its "time", "log_evidence" and "surprise", and
            the "prior_mean", "prior_std", "mean" and "std" of what was measured.
        standard_errors: From trajectories, those of the series by their names, and of marginals as "marginal_x_y".
        effective_samples: From trajectories, the series of how many of equal weight would be as good; otherwise None.
        quantile_time: The times of `quantile`.
        error_time, l2_error: The times at which the L2 error of psi was estimated, and those estimates.
        trusted_until: The last time up to which that error stayed under 5%, or within the accuracy.
        snapshot_time: The times of the stored marginals.
        variables: The names of the modes.
        equations, field_at_mean: The model as it was read, and its value at the start's mean; None in format 1.
        axes: By variable, the points of its last marginal. In a fixed box, these are the grid's nodes.
        snapshot_axes: The same for each of ``snapshot_time``. They are the same only in a fixed box.
        frame_time, frame_axes: Other names for ``snapshot_time`` and ``snapshot_axes``.
        frame_centre, frame_matrix: The series c and A of a moving frame, in which a = c + A u; otherwise None.
        degree: The series of the Hermite functions' highest degree; None on a grid.
        case: The case as resolved, as a dictionary.
        versions: Those of pkvn and its libraries.
        summary: The run's summary; None while it runs, or if it was killed.
        folder: Where it is.

    Example:
        >>> result = pkvn.load("runs/example")
        >>> result.variables, result.mean.shape
        (('a1', 'a2', 'a3'), (26, 3))
    """

    def plot(self, *others: "Result", axes: Sequence[str] = ()) -> dict[str, Any]:
        """Draw the pictures of ``pkvn plot``. A notebook shows them; none is saved.

        Args:
            others: More runs with the same variables, to lay over this one.
            axes: The one or two variables of the evolving marginal; by default, the first stored pair.

        Returns:
            matplotlib figures under the names "series", "ledger", and with stored marginals "corner" and "evolution".

        Raises:
            InputError: The runs have different variables, or that marginal was not stored.

        Example:
            >>> list(pkvn.load("runs/example").plot(axes=["a1", "a3"]))
            ['series', 'ledger', 'corner', 'evolution']
        """
        from pkvn.plots.pictures import draw_runs

        return draw_runs([self, *others], (axes,) if isinstance(axes, str) else tuple(axes))

    def to_xarray(self) -> Any:
        """The series and the marginals, with their coordinates. psi is left out, as it may not fit in memory.

        Returns:
            An `xarray.Dataset`, named as in the HDF5 file. Where a marginal's points change with the time, its
            ``axis_x`` holds them as ``nodes_x`` does, so that a snapshot plots against them.

        Raises:
            InputError: xarray is not installed.

        Example:
            >>> pkvn.load("runs/example").to_xarray()["mean"].sel(mode="a1").dims
            ('time',)
        """
        try:
            import xarray
        except ImportError:
            raise InputError("to_xarray needs xarray; run: pip install xarray") from None
        arrays, attributes = self._labelled_arrays(), {"trusted_until": self.trusted_until, "method": self.method}
        moving = [name for name in self.variables if nodes_name(name) in arrays]
        dataset = xarray.Dataset(arrays, attrs=attributes).set_coords(list(map(nodes_name, moving)))
        with suppress(ValueError):  # before xarray 2023.8, a dimension's own coordinate could have no other
            dataset = dataset.drop_vars(list(map(axis_name, moving))).assign_coords(
                {axis_name(name): (*arrays[nodes_name(name)], {"long_name": name}) for name in moving}
            )
        return dataset

    def __repr__(self) -> str:
        summary = self.summary or {}
        rows = [
            ("status", f"{summary.get('status', 'running, or killed')}; trusted until t = {self.trusted_until:g}"),
            *self._about_method(),
            *((name, f"{m:.6g} +- {s:.3g}") for name, m, s in zip(self.variables, self.mean[-1], self.std[-1])),
            *((f"P({name})", series[-1] or self._unreached(name)) for name, series in self.regions.items()),
            *((f"<{name}>", series[-1]) for name, series in self.observables.items()),
            *([("log evidence", self.log_evidence[-1])] if self.log_evidence is not None else []),
            *(("warning", warning) for warning in summary.get("warnings", ())),
        ]
        heading = f"<pkvn.Result {self.folder}: {', '.join(self.variables)} to t = {self.time[-1]:g}>"
        return "\n  ".join([heading, *text.table(rows).splitlines()])

    def _unreached(self, region: str) -> str:
        return f"< {self.standard_errors['regions'][region][-1]:.2g}" if self.standard_errors else "0"

    def _about_method(self) -> list[tuple[str, str]]:
        summary, grid, lost = self.summary or {}, self.case["grid"], f"P_lost is {self.p_lost[-1]:.2g}"
        if self.method == TRAJECTORIES:
            return [("method", f"trajectories, {self.effective_samples[-1]:,.0f} in effect; {lost}")]  # type: ignore[index]
        error = self.l2_error.max(initial=0, where=self.l2_error >= 0) or summary.get("l2_error")
        return [
            ("grid", f"{text.product(grid['points'])}, {grid['frame']}, order {grid['order']}")
            if self.degree is None
            else ("basis", f"Hermite functions of degree up to {self.degree[-1]}"),
            ("L2 error", f"at most {text.cell(error, 2)}; {lost}"),
        ]


def load(run: str | os.PathLike[str]) -> Result:
    """Read a run, finished or not. It starts no MPI.

    Args:
        run: The run's folder, or one result, state or checkpoint file.

    Returns:
        Its series and marginals.

    Raises:
        InputError: It does not exist, cannot be read, or was written by a newer pkvn.

    Example:
        >>> pkvn.load("runs/example")
        <pkvn.Result runs/example: a1, a2, a3 to t = 0.5>
          status    complete; trusted until t = 0.5
          grid      40 x 40 x 40, fixed, order 4
          ...
    """
    return open_run(run, Result)
