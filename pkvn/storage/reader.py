"""A run's output as arrays. Starts no MPI, and works while the job is still running."""

import json
import os
from contextlib import suppress
from dataclasses import replace
from itertools import cycle
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from pkvn.case.schema import Time
from pkvn.ensemble.affine import AffineMap
from pkvn.ensemble.frame import FixedFrame, Frame, StoredFrame
from pkvn.errors import InputError
from pkvn.grid.readout.interpolation import interpolate
from pkvn.hermite.components import stored_maps
from pkvn.hermite.readout.values import stored_density
from pkvn.models.tokens import mode_of, normal
from pkvn.problem import outcome
from pkvn.problem.box import Box
from pkvn.problem.definition import TRAJECTORIES, mode_indices
from pkvn.problem.quantiles import LEVELS, inverted, of_marginal
from pkvn.problem.record import NOTHING_LEFT, tolerated_error
from pkvn.storage import drawing, files
from pkvn.storage.folder import checkpoints
from pkvn.storage.layout import axis_name, error_name, marginal_name, nodes_name

Kind = TypeVar("Kind", bound="StoredResult")


class StoredPsi:
    """psi as it is stored. Only the slices asked for are read."""

    def __init__(self, path: Path) -> None:
        self._path = path
        with files.reading_hdf5(path) as file:
            files.check_version(int(file.attrs["format_version"]), path)
            self.shape: tuple[int, ...] = file["psi"].shape
            self.time = float(file["time"][-1])

    def __getitem__(self, index: Any) -> np.ndarray:
        with files.reading_hdf5(self._path) as file:
            if file["time"][-1] != self.time:
                raise InputError(f"{self._path} has been replaced since it was loaded; load the run again.")
            try:
                return file["psi"][index]
            except (IndexError, TypeError, ValueError) as failure:
                bad_index = failure
        raise bad_index  # the caller's, and no fault of the file

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[...], dtype=dtype)


class StoredResult:
    """Its attributes are those that ``pkvn.Result`` documents."""

    def __init__(self, path: Path) -> None:
        self.folder = path.parent
        with files.reading_hdf5(path) as file:
            files.check_version(int(file.attrs["format_version"]), path)
            self.case: dict[str, Any] = files.stored_case(file)
            self.method = files.stored_method(file)
            self.versions: dict[str, str] = json.loads(file.attrs["versions"])
            self.variables: tuple[str, ...] = tuple(json.loads(file.attrs["variables"]))
            reading = json.loads(file.attrs.get("reading", "{}"))
            self.equations: list[str] | None = reading.get("equations")
            self.field_at_mean: list[float] | None = reading.get("field_at_mean")
            data = {
                name: item[()]
                for name, item in file.items()
                if name not in files.WAVEFUNCTIONS and item.dtype.kind == "f"
            }
            self._dimensions = {
                name: tuple(dim[0].name[1:] if len(dim) else name for dim in file[name].dims) for name in data
            }
            self._state = path if "psi" in file else None
        self._data = data
        self.time, self.snapshot_time = data["time"], data["frame_time"]
        self.p_ret, self.p_lost, self.residual = data["p_ret"], data["p_lost"], data["residual"]
        self.mean, self.std, self.covariance = data["mean"], data["std"], data["covariance"]
        self.error_time, self.l2_error = (data.get(name, np.zeros(0)) for name in ("error_time", "l2_error"))
        self.z, self.energy = data["z"], data.get("energy")
        self.log_evidence = data.get("log_evidence")
        self.readings = {name.removeprefix("reading_"): data[name] for name in outcome.SERIES if name in data}
        self.regions = self._named("regions", "regions")
        self.regions_nodes = self._named("regions_nodes", "regions")
        self.observables = self._named("observables", "observables")
        self.effective_samples = data.get("effective_samples")
        self.standard_errors: dict[str, Any] = {
            name: self._named(error_name(name), name) if name in ("regions", "observables") else data[error_name(name)]
            for name in data
            if error_name(name) in data
        }
        self.frame_centre, self.frame_matrix = data.get("frame_centre"), data.get("frame_matrix")
        self.degree = data["degree"].astype(int) if "degree" in data else None
        self.snapshot_axes: dict[str, np.ndarray] = {}
        for name in self.variables:
            if self.frame_centre is None and self.method != TRAJECTORIES:
                nodes = data[axis_name(name)]
                self.snapshot_axes[name] = np.broadcast_to(nodes, (len(self.snapshot_time), len(nodes)))
            elif nodes_name(name) in data:
                self.snapshot_axes[name] = data[nodes_name(name)]
        self.axes: dict[str, np.ndarray] = {name: nodes[-1].copy() for name, nodes in self.snapshot_axes.items()}
        self.frame_time, self.frame_axes = self.snapshot_time, self.snapshot_axes
        self.quantile_time = self.time if "quantiles" in data else self.snapshot_time
        self.summary = files.read_json(self.folder / files.SUMMARY)
        self.trusted_until = self._trusted_until()

    def marginal(self, *variables: str) -> np.ndarray:
        """The density of one or two variables through time. It integrates to p_ret.

        Args:
            variables: Their names.

        Returns:
            An array whose first axis is `snapshot_time`, and whose others are the `snapshot_axes` of ``variables``.

        Raises:
            InputError: These are not one or two different variables of the model, or the marginal was not stored.

        Example:
            >>> pkvn.load("runs/example").marginal("a1", "a3").shape
            (2, 40, 40)
        """
        modes = mode_indices(variables, self.variables)
        if (density := self._data.get(marginal_name([self.variables[j] for j in sorted(modes)]))) is None:
            raise InputError(
                f"the marginal of {' and '.join(variables)} was not stored; run with it in output.marginals."
            )
        return density if modes == sorted(modes) else density.swapaxes(1, 2)

    def has_marginal(self, *variables: str) -> bool:
        """Whether ``output.marginals`` kept a marginal.

        Args:
            variables: One name or two.

        Returns:
            True if `marginal` gives it.

        Example:
            >>> pkvn.load("runs/example").has_marginal("a3", "a1")
            True
        """
        return marginal_name([name for name in self.variables if name in variables]) in self._data

    def quantile(self, variable: str, q: Any) -> np.ndarray:
        """The value that a variable lies below with a probability, through time. It is that of what is retained.

        Args:
            variable: Its name. An angle is counted from half a turn before its mean.
            q: The probability, from 0.0001 to 0.9999, or an array of those.

        Returns:
            An array whose first axis is `quantile_time`: every time for trajectories, and otherwise those of the
            stored marginals, which ``output.every`` sets. Its other axes are those of ``q``.

        Raises:
            InputError: There is no such variable, its marginal was not stored, or ``q`` is outside that range.

        Example:
            >>> result = pkvn.load("runs/example")
            >>> result.quantile_time.tolist(), result.quantile("a2", 0.5).round(1).tolist()
            ([0.0, 0.5], [0.8, 0.5])
        """
        mode, levels = mode_of(variable, self.variables), np.asarray(q, float)
        if not ((levels >= LEVELS[0]) & (levels <= LEVELS[-1])).all():
            raise InputError(
                f"q is a probability, from {LEVELS[0]:g} to {LEVELS[-1]:g}; for a rarer tail, use a region."
            )
        if "quantiles" in self._data:
            return np.array([inverted(row, LEVELS, levels) for row in self._data["quantiles"][:, mode]])
        densities, name, ends = self.marginal(variable), self.variables[mode], uniform_ranges(self).get(mode)
        means, is_angle = self.mean[np.searchsorted(self.time, self.snapshot_time), mode], period_of(self, name)
        marginals = zip(self.snapshot_axes[name], densities, means)
        return np.array([of_marginal(x, rho, levels, ends, mean if is_angle else None) for x, rho, mean in marginals])

    def draw(self, n: int, seed: int = 0) -> np.ndarray:
        """Random points of the whole density at the last of `time`, given that it is retained.

        A run needs its psi, as `density` does. An answer from trajectories keeps the ends of up to 65,536 of them,
        which come more than once if they have weights, or if more are asked for.

        Args:
            n: How many.
            seed: That of the random numbers.

        Returns:
            Points in the model's own variables, with shape (N, n).

        Raises:
            InputError: psi was not saved, or no probability is left.

        Example:
            >>> pkvn.load("runs/example").draw(500).shape
            (3, 500)
        """
        if not (0 <= n < 1e12 and n == int(n) and seed >= 0):
            raise InputError("n and seed must be whole numbers, from 0 up.")
        if not self.p_ret[-1] > NOTHING_LEFT:
            raise InputError("no probability is left to draw from; load an earlier checkpoint, or lower time.end.")
        random, coordinates = np.random.default_rng(seed), frame_of(self).at(elapsed(self, self.time[-1]))
        if self.method == TRAJECTORIES:
            return drawing.from_paths(self._data["draws"].T, self._data["draw_weights"], int(n), random)
        if self.degree is not None:
            propose = drawing.near_gaussians(stored_maps(self._data) or [coordinates])
        else:
            propose = drawing.near_nodes(self.psi, self._box(coordinates), coordinates)
        return drawing.by_rejection(self.density, propose, int(n), random)

    def density(self, points: Any) -> np.ndarray:
        """The whole density at the last of `time`, from the interpolated psi, which is read piece by piece.

        Args:
            points: In the model's own variables, with shape (N, ...).

        Returns:
            The density there, with shape (...). It is 0 outside the box.

        Raises:
            InputError: The points have another shape, or psi was not saved.

        Example:
            >>> result = pkvn.load("runs/example")
            >>> round(float(result.density(result.mean[-1])))
            28
        """
        where, psi = np.asarray(points, dtype=float), self.psi
        if where.shape[:1] != (len(self.variables),):
            raise InputError(f"points needs the shape ({len(self.variables)}, ...), not {where.shape}; transpose it.")
        coordinates = frame_of(self).at(elapsed(self, self.time[-1]))
        if self.degree is not None:
            maps, flat = stored_maps(self._data) or [coordinates], where.reshape(len(where), -1)
            return stored_density(psi, int(self.degree[-1]), maps, flat).reshape(where.shape[1:])
        box, flat = self._box(coordinates), coordinates.to_frame(where.reshape(len(where), -1))
        inside, found = box.contains(flat), np.zeros(flat.shape[1])
        found[inside] = interpolate(psi, box, flat[:, inside]) ** 2 / np.exp(coordinates.log_volume)
        return found.reshape(where.shape[1:])

    @property
    def psi(self) -> StoredPsi:
        """psi at the last of `time`, to be sliced like an array. Only the slices asked for are read.

        Axis j is mode j. In a moving frame those are the axes of u, and its square is the density of u. In the Hermite
        basis it holds coefficients, by component and function.

        Raises:
            InputError: Neither a state nor a checkpoint holds that time.

        Example:
            >>> pkvn.load("runs/example").psi[:, :, 30].shape
            (40, 40)
        """
        of_a_wavefunction(self)
        paths = [self._state] if self._state else [self.folder / files.STATE, *checkpoints(self.folder)]
        for path in filter(Path.exists, paths):
            with suppress(files.Damaged):
                if (state := StoredPsi(path)).time == self.time[-1]:
                    return state
        raise InputError(
            f"{self.folder} holds no psi for t = {self.time[-1]:g}; run with output.state = true, "
            "or load a checkpoint file for an earlier time."
        )

    def _box(self, coordinates: AffineMap) -> Box:
        grid, centre, scales = self.case["grid"], coordinates.centre, coordinates.matrix.diagonal()
        ranges = {j: (ends - centre[j]) / scales[j] for j, ends in uniform_ranges(self).items()}
        return Box(tuple(grid["points"]), np.array(grid["bounds"]), grid["order"], 0, ranges)

    def _labelled_arrays(self) -> dict[str, tuple[tuple[str, ...], Any]]:
        labels = {"mode": self.variables, "mode_2": self.variables, "region": self.regions}
        labels["observable"] = self.observables
        found = {name: (self._dimensions[name], values) for name, values in self._data.items()}
        return {**found, **{name: ((name,), list(words)) for name, words in labels.items() if words}}

    def _trusted_until(self) -> float:
        """A run that has no summary yet has its estimates so far, and one of the first format only its last."""
        summary, tolerated = self.summary or {}, tolerated_error(self.case["solver"].get("accuracy"))
        if "trusted_until" in summary:
            return min(float(summary["trusted_until"]), float(self.time[-1]))
        if not len(self.l2_error):
            return float(self.time[-1]) if (summary.get("l2_error") or 0) <= tolerated else float(self.time[0])
        is_over = self.l2_error > tolerated
        return float(
            self.error_time[: np.argmax(is_over)].max(initial=self.time[0]) if is_over.any() else self.error_time[-1]
        )

    def _named(self, dataset: str, section: str) -> dict[str, np.ndarray]:
        return dict(zip(self.case[section], np.transpose(self._data.get(dataset, []))))


def of_a_wavefunction(result: Kind) -> Kind:
    if result.method == TRAJECTORIES:
        raise InputError(
            f"{result.folder} holds an answer from trajectories, which has no psi; give a run of 'pkvn run' instead. "
            "Marginals, quantiles, draws and plots work with both."
        )
    return result


def is_shown(label: str, result: StoredResult) -> bool:
    """Z is the enstrophy of a Galerkin model, and means nothing in most others."""
    return label != "z" or result.energy is not None


def period_of(result: StoredResult, variable: str) -> float | None:
    """None unless it is an angle."""
    if variable not in map(normal, (grid := result.case["grid"]).get("periodic") or ()):
        return None
    bounds = [[-np.pi, np.pi]] if isinstance(grid["bounds"], str) else grid["bounds"]
    return float(np.ptp(bounds[result.variables.index(variable) % len(bounds)]))


def elapsed(result: StoredResult, time: Any) -> Any:
    """As the solver counts it, and so `frame_of` and `outcomes_of`."""
    return Time(**result.case["time"]).elapsed(time)


def frame_of(result: StoredResult) -> Frame:
    if result.frame_centre is None or result.frame_matrix is None:
        return FixedFrame(len(result.variables))
    return StoredFrame(
        map(AffineMap.at_rest, elapsed(result, result.time).tolist(), result.frame_centre, result.frame_matrix)
    )


def outcomes_of(result: StoredResult) -> list[outcome.Outcome]:
    return [replace(each, time=elapsed(result, each.time)) for each in outcome.stored_outcomes(result._data)]


def uniform_ranges(result: StoredResult) -> dict[int, np.ndarray]:
    """Of the uniform parameters, by mode."""
    given, names = result.case["initial"].get("uniform") or {}, result.variables
    pairs = zip(given, given.values()) if isinstance(given, dict) else zip(names, cycle(given))
    ranges = {mode_of(name, names): np.array(ends) for name, ends in pairs}
    for name, each in result.case["initial"].get("distributions", {}).items():
        if isinstance(each, dict) and each["kind"] == "uniform":
            ranges[mode_of(name, names)] = np.array([each["low"], each["high"]])
    return {j: ends for j, ends in ranges.items() if result.equations and result.equations[j] == f"{names[j]}' = 0"}


def open_run(run: str | os.PathLike[str], kind: type[Kind]) -> Kind:
    path = Path(run).expanduser()
    if path.is_dir():
        path = next((p for p in (path / files.RESULT, *checkpoints(path)) if p.exists()), path / files.RESULT)
    if not path.exists():
        raise InputError(f"{path} does not exist; give the folder of a run, which its closing table names.")
    try:
        return kind(path)
    except files.Unreadable as failure:
        raise InputError(f"{failure}; try again when it can be read.") from None
    except (files.Damaged, KeyError) as failure:
        raise InputError(f"{path} is damaged or was not written by pkvn: {failure}") from None
