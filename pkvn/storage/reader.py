"""A run's output, for a notebook. Starts no MPI, and works while the job is still running."""

import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from pkvn.errors import InputError, suggest
from pkvn.storage import files
from pkvn.storage.folder import checkpoints
from pkvn.storage.layout import axis_name, marginal_name


class StoredPsi:
    """psi on the whole grid, axis j being mode j. Only the slices asked for are read."""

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


class Result:
    """A stored run. `load` makes one.

    Args:
        path: A result, state or checkpoint file.

    Attributes:
        time: The start, and the end of each step. It is the first axis of every series.
        p_ret, p_lost, residual: The ledger's series.
        mean, std, covariance, z, energy: The moments' series; ``energy`` is None unless the model is a Galerkin one.
        regions, regions_nodes, observables: Dictionaries of series, by name.
        frame_time: The times of the stored marginals.
        variables: The names of the modes.
        axes: Each variable's nodes, by name.
        case: The case as resolved, as a dictionary.
        versions: Those of pkvn and its libraries.
        summary: The run's summary; None while it runs, or if it was killed.
        folder: Where it is.

    Example:
        >>> result = pkvn.load("runs/example")
        >>> result.variables, result.mean.shape
        (('a1', 'a2', 'a3'), (26, 3))
    """

    def __init__(self, path: Path) -> None:
        self.folder = path.parent
        with files.reading_hdf5(path) as file:
            files.check_version(int(file.attrs["format_version"]), path)
            self.case: dict[str, Any] = json.loads(file.attrs["case"])
            self.versions: dict[str, str] = json.loads(file.attrs["versions"])
            self.variables: tuple[str, ...] = tuple(json.loads(file.attrs["variables"]))
            data = {name: item[()] for name, item in file.items() if name != "psi" and item.dtype.kind == "f"}
            self._state = path if "psi" in file else None
        self._data = data
        self.time, self.frame_time = data["time"], data["frame_time"]
        self.p_ret, self.p_lost, self.residual = data["p_ret"], data["p_lost"], data["residual"]
        self.mean, self.std, self.covariance = data["mean"], data["std"], data["covariance"]
        self.z, self.energy = data["z"], data.get("energy")
        self.regions = self._named("regions", "regions")
        self.regions_nodes = self._named("regions_nodes", "regions")
        self.observables = self._named("observables", "observables")
        self.axes: dict[str, np.ndarray] = {name: data[axis_name(name)] for name in self.variables}
        self.summary = files.read_json(self.folder / files.SUMMARY)

    def marginal(self, *variables: str) -> np.ndarray:
        """The density of one or two variables through time. It integrates to p_ret.

        Args:
            variables: Their names.

        Returns:
            An array whose first axis is `frame_time`, and whose others are the `axes` of ``variables``.

        Raises:
            InputError: These are not one or two different variables of the model.

        Example:
            >>> pkvn.load("runs/example").marginal("a1", "a3").shape
            (2, 40, 40)
        """
        modes = mode_indices(variables, self.variables)
        density = self._data[marginal_name([self.variables[j] for j in sorted(modes)])]
        return density if modes == sorted(modes) else density.swapaxes(1, 2)

    @property
    def psi(self) -> StoredPsi:
        """psi at the last of `time`, to be sliced like an array. Only the slices asked for are read.

        Raises:
            InputError: Neither a state nor a checkpoint holds that time.

        Example:
            >>> pkvn.load("runs/example").psi[:, :, 30].shape
            (40, 40)
        """
        paths = [self._state] if self._state else [self.folder / files.STATE, *checkpoints(self.folder)]
        for path in filter(Path.exists, paths):
            with suppress(files.Damaged):
                if (state := StoredPsi(path)).time == self.time[-1]:
                    return state
        raise InputError(
            f"{self.folder} holds no psi for t = {self.time[-1]:g}; run with output.state = true, "
            "or load a checkpoint file for an earlier time."
        )

    def __repr__(self) -> str:
        return f"<pkvn.Result {self.folder}: {', '.join(self.variables)} to t = {self.time[-1]:g}>"

    def _named(self, dataset: str, section: str) -> dict[str, np.ndarray]:
        return {name: self._data[dataset][:, index] for index, name in enumerate(self.case[section])}


def mode_indices(chosen: tuple[str, ...], variables: tuple[str, ...]) -> list[int]:
    for name in chosen:
        if name not in variables:
            raise InputError(f"the model has no variable '{name}'; {suggest(str(name), variables)}")
    if len(chosen) not in (1, 2) or len(set(chosen)) != len(chosen):
        raise InputError("a marginal is over one variable, or two different ones.")
    return [variables.index(name) for name in chosen]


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
    """
    path = Path(run).expanduser()
    if path.is_dir():
        path = next((p for p in (path / files.RESULT, *checkpoints(path)) if p.exists()), path / files.RESULT)
    if not path.exists():
        raise InputError(f"{path} does not exist; give the folder of a run, which its closing table names.")
    try:
        return Result(path)
    except files.Unreadable as failure:
        raise InputError(f"{failure}; try again when it can be read.") from None
    except (files.Damaged, KeyError) as failure:
        raise InputError(f"{path} is damaged or was not written by pkvn: {failure}") from None
