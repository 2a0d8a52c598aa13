"""psi as its values at the nodes of a periodic box, on a DMDA. ``Basis`` documents the methods."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from pkvn.ensemble.affine import AffineMap
from pkvn.errors import InputError, RunError
from pkvn.grid import nodes
from pkvn.grid.dmda import Grid
from pkvn.grid.engines.base import Engine
from pkvn.grid.exchange.regrouping import Regrouping
from pkvn.grid.flow import Flow
from pkvn.grid.kicks import Kick, kick_of
from pkvn.grid.layer_pass import LayerPass
from pkvn.grid.partition import Partition
from pkvn.grid.readout import marginals, projection, sampling
from pkvn.grid.readout.integrals import integrals_of
from pkvn.grid.readout.spectrum import shortest_waves
from pkvn.grid.start_error import start_error
from pkvn.grid.weighing import check_likelihood, weigh
from pkvn.models.expression import Node
from pkvn.models.readings import Reading
from pkvn.problem.definition import Problem
from pkvn.problem.outcome import Weighing
from pkvn.problem.record import Record
from pkvn.problem.windows import Window
from pkvn.runtime.failures import on_root, together
from pkvn.runtime.ownership import Owner
from pkvn.solver.basis import Basis, Communication, MarginalPiece, Sample, Slabs
from pkvn.solver.checksum import checksum
from pkvn.solver.step import Stage

_NEGLIGIBLE = 1e-100  # of psi's norm: its square is still a normal number, and denormal ones are slow
_LEAST_TOTAL = 1e-290  # of the start; below it, the scale would overflow


class GridBasis(Basis):
    def __init__(self, problem: Problem, partition: Partition, owner: Owner) -> None:
        self.problem, self.comm, self.shape = problem, owner.comm, problem.box.shape
        self.grid, self._kicks = Grid(problem.box, partition, self.comm), list[Kick]()
        self.psi = self.grid.dmda.createGlobalVec()
        owner.add(self.destroy)
        self._moments: tuple[int, np.ndarray] | None = None  # with the state of psi that they belong to
        self.flow = Flow(problem, self.grid)
        for reading in () if problem.frame.moves else problem.readings.formulas:
            check_likelihood(self.grid, reading, problem.frame.first)
        self._kicks = [kick_of(problem, self.grid, process) for process in problem.field.noise]
        with together(self.comm):
            self._integrals, self._layer = integrals_of(problem, self.grid), LayerPass(self.grid)
            self._slow_axes = problem.slow_axes
        self.centre, self.start_scale = self._layer.centre, self._set_start()
        self.start_error = on_root(self.comm, lambda: start_error(problem))

    @property
    def engine(self) -> Engine:
        return self.flow.engine

    @property
    def generator_norm(self) -> float:  # type: ignore[override]
        return self.flow.norm

    def build_generator(self) -> None:
        self.flow.build_engine()
        for kick in self._kicks:
            kick.build()

    def set_stage(self, stage: Stage) -> None:
        self.flow.set_stage(stage)

    def propagate(self, dt: float) -> None:
        self.flow.advance(self.psi, dt)

    def diffuse(self, process: int, coordinates: AffineMap, dt: float) -> None:
        self._kicks[process].apply(self.psi, coordinates, dt)

    def check_likelihood(self, reading: Reading, coordinates: AffineMap) -> None:
        check_likelihood(self.grid, reading, coordinates)

    def weigh(self, reading: Reading, power: float, coordinates: AffineMap) -> Weighing:
        with self.psi as psi:
            return weigh(self.grid, psi, reading, power, coordinates)

    def values_at(self, points: np.ndarray) -> np.ndarray:
        return sampling.values_at(self.grid, self.psi.array_r, points)

    def absorb_at_edges(self) -> float:
        with self.psi as psi:
            lost, moments = self._layer.apply(psi)
        self._moments = self.psi.stateGet(), moments
        return lost

    def attenuate(self, survival: Callable[[np.ndarray], np.ndarray], coordinates: AffineMap) -> float:
        box, losses = self.grid.box, []
        with self.psi as psi, together(self.comm):
            for window, values in self.grid.pieces(psi):
                points = np.reshape(np.broadcast_arrays(*coordinates.mesh(box.mesh(window))), (box.modes, -1))
                weights = np.broadcast_to(survival(points), values.size).reshape(values.shape)
                if not ((weights >= 0) & (weights <= 1)).all():
                    raise RunError(
                        f"an operator's survival is not between 0 and 1 at {self.problem.time.shown(coordinates.time)}."
                    )
                losses.append(((1 - weights) * values**2).sum())
                values *= np.sqrt(weights)
        return math.fsum(losses) * box.cell_volume

    def generator(self, coordinates: AffineMap) -> Any:
        return self.flow.matrix_at(coordinates)

    def blocks(self) -> Iterable[tuple[Window, np.ndarray]]:
        return self.grid.views(self.psi.array_r)

    def moments(self, coordinates: AffineMap) -> np.ndarray:
        if self._moments and self._moments[0] == self.psi.stateGet():
            return self._moments[1]
        with self.psi as psi:
            return self._layer.apply(psi, absorb=False)[1]

    def integrals(self, coordinates: AffineMap, with_costly: bool) -> list[float]:
        found = self._integrals.sums(self.psi.array_r, coordinates, with_costly) if self._integrals else []
        periodic = self.problem.periodic
        return [*found, *marginals.feature_sums(self.grid, self.psi.array_r, periodic)] if periodic.any() else found

    def edge_errors(self, coordinates: AffineMap) -> list[float]:
        return self._integrals.edge_errors(self.psi.array_r, coordinates)

    def marginals(self, coordinates: AffineMap, wanted: Sequence[tuple[int, ...]]) -> Iterator[MarginalPiece]:
        if self.problem.frame.moves:
            return projection.marginals(self.grid, self.psi.array_r, coordinates, wanted)
        return marginals.along_axes(self.grid, self.psi.array_r, wanted)

    def sample(self, count: int, record: Record) -> Sample:
        measured = range(len(self.shape)) if self.problem.frame.moves else self.problem.readings.axes
        axes = [*self._slow_axes, *(measured if self.problem.readings else ())]
        return sampling.sample(self.grid, self.psi.array_r, count, axes, record)

    def sample_inside(self, region: Node, coordinates: AffineMap, count: int, record: Record) -> Sample:
        return sampling.sample_inside(self.grid, self.psi.array_r, region, coordinates, count, record)

    def cells_across(self, covariance: np.ndarray) -> float:
        if self.problem.frame.moves or not np.isfinite(covariance).all():
            return math.inf
        return math.sqrt(max(0.0, np.linalg.eigvalsh(covariance / np.outer(*[self.grid.box.spacing] * 2))[0]))

    def unresolved(self) -> np.ndarray:
        return shortest_waves(self.grid, self.psi.array_r)

    def gather(self, through_root: bool) -> Slabs:
        return Regrouping(self.grid, self.psi.array_r, through_root).gather()

    def scatter(self, through_root: bool) -> Slabs:
        with self.psi as psi:
            yield from Regrouping(self.grid, psi, through_root).scatter()

    def checksum(self) -> int:
        pieces = self.grid.pieces(self.psi.array_r)
        mine = sum(checksum(nodes.node_numbers(self.grid.box, window), values) for window, values in pieces)
        return int(self.comm.allreduce(mine)) % 2**64

    def describe(self) -> dict[str, Any]:
        box, partition = self.grid.box, self.grid.partition
        return {
            "basis": "grid",
            "degree": None,
            "functions": None,
            "shape": box.shape,
            "bounds": box.bounds,
            "order": box.order,
            "engine": partition.engine,
            "split": partition.split.ranks,
            "distribution": partition.distribution,
        }

    @property
    def sweeps(self) -> int:
        return self.engine.sweeps

    def communication(self) -> Communication:
        return self.engine.communication()

    def destroy(self) -> None:
        """It may be half built, and a traceback may keep it alive, so its large arrays are dropped too."""
        flow, *_ = [vars(self).pop(name, None) for name in ("flow", "_integrals", "_layer")]
        for part in filter(None, [flow, *self._kicks]):
            part.destroy()
        self.psi.destroy()
        self.grid.destroy()

    def _set_start(self) -> float:
        """Set psi to sqrt(rho0), normalised on the grid. Returns the factor that this took."""
        grid, problem, sums = self.grid, self.problem, []
        with self.psi as psi:
            with together(self.comm):
                for window, values in grid.pieces(psi):
                    values[...] = nodes.finite_values(
                        problem.first_density, problem, window, "the initial density", False
                    )
                    sums.append(values.sum())
            total = math.fsum(self.comm.allgather(math.fsum(sums)))
            if not _LEAST_TOTAL < total * grid.box.cell_volume < math.inf:
                raise InputError(
                    "the initial density is zero at every node, or beyond the range of a number; "
                    "widen or rescale it, narrow grid.bounds or raise grid.points."
                )
            scale = 1 / math.sqrt(total * grid.box.cell_volume)
            for _, values in grid.pieces(psi):
                root = np.sqrt(values)
                values[...] = np.where(root > _NEGLIGIBLE * math.sqrt(total), root * scale, 0.0)
        return scale
