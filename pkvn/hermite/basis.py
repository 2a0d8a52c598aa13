"""psi as the coefficients of Hermite functions. ``Basis`` documents the methods.

A rank's part of the vector has the shape (components, its functions). A component's square norm is its weight.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from petsc4py import PETSc

from pkvn.ensemble.affine import AffineMap
from pkvn.hermite import plan, slabs
from pkvn.hermite.components import Components, within
from pkvn.hermite.coupling import Coupling, NormalOrdering
from pkvn.hermite.engines import ENGINES, Engine, Product
from pkvn.hermite.readout.component import Component, Tables
from pkvn.hermite.readout.integrals import Integrals
from pkvn.hermite.readout.marginals import marginals
from pkvn.hermite.readout.sampling import error_sample
from pkvn.hermite.shares import Shares
from pkvn.hermite.truncation import degree_for
from pkvn.models.expression import Node
from pkvn.problem.definition import Problem
from pkvn.problem.record import Record
from pkvn.problem.windows import Window
from pkvn.runtime.failures import together
from pkvn.runtime.ownership import Owner
from pkvn.solver.basis import Basis, Communication, MarginalPiece, Sample, Slabs, StartError
from pkvn.solver.checksum import checksum
from pkvn.solver.step import Stage
from pkvn.solver.traffic import Traffic


class HermiteBasis(Basis):
    def __init__(self, problem: Problem, owner: Owner) -> None:
        self.problem, self.comm, self.expansion = problem, owner.comm, plan.check_supported(problem)
        modes, self._components = self.expansion.modes, Components(problem, self.comm)
        self.centre, self.generator_norm = np.zeros(modes), 0.0
        self.start_scale = math.exp(problem.frame.first.log_volume / 2)
        self.start_error = StartError(np.zeros(modes), np.zeros(modes, bool), 0.0, 0.0, problem.box.bounds)
        self.engine: Engine | None = None
        self._traffic, self._products, self._earlier_reductions = Traffic(), 0, 0.0
        self._last_read: tuple[tuple[int, float], list[Component]] | None = None  # with the state and time of its psi
        self._integrals, self._couplings = Integrals(problem, self.comm), list[Coupling]()
        self.psi, self._generators = PETSc.Vec(), list[Any]()
        owner.add(self.destroy)
        ground = np.sqrt(self._components.weights)[:, None]
        self._set_degree(
            self.expansion.first_degree, ground[:, : Shares(modes, 0, self.comm.size, self.comm.rank).size]
        )

    @property
    def shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return self.expansion.components, self.shares.total

    @property
    def degree(self) -> int:
        return self.shares.degree

    def build_generator(self) -> None:
        self._ordering = NormalOrdering(self.expansion.modes, self.expansion.depth)
        self._build_engine()

    def follow(self, times: Sequence[float]) -> None:
        self._components.follow(times)

    def set_stage(self, stage: Stage) -> None:
        self._couplings = self._couplings_of(stage)
        self._bound_the_norm()

    def propagate(self, dt: float) -> None:
        """If too much would be cut off, it is done again at a higher degree."""
        highest, tail = self.expansion.degree, self.expansion.tail
        before = self._values().copy() if tail and self.shares.degree < highest else None
        while True:
            assert self.engine
            with self.psi as psi:
                for values, coupling in zip(psi.reshape(len(self._couplings), -1), self._couplings):
                    self._products += self.engine.advance(coupling, values, self.generator_norm, dt)
            if before is None or not tail or self.shares.degree == highest:
                return
            if (degree := degree_for(self._distance(), tail, self.expansion.depth)) <= self.shares.degree:
                return
            self._set_degree(min(degree, highest), before)
            self._bound_the_norm()

    def absorb_at_edges(self) -> float:
        return 0.0  # there are none

    def attenuate(self, survival: Callable[[np.ndarray], np.ndarray], coordinates: AffineMap) -> float:
        raise NotImplementedError("plan.check_supported refuses every sink")

    def generator(self, coordinates: AffineMap) -> Any:
        """L at this instant and this degree, as a PETSc matrix that has only its product."""
        self.follow([coordinates.time])
        couplings, size = self._couplings_of([(1.0, coordinates)]), self.shares.total

        def multiply(x: np.ndarray, y: np.ndarray) -> None:
            if not self.engine or self.shares.total != size:
                raise ValueError("psi's degree has been raised since this generator was made; ask for it again")
            for coupling, *vectors in zip(couplings, *(each.reshape(len(couplings), -1) for each in (x, y))):
                self.engine.lowering.multiply(coupling, *vectors)

        self._generators.append(Product(multiply).as_matrix(self.psi.getSizes(), self.comm))
        return self._generators[-1]

    def blocks(self) -> Iterable[tuple[Window, np.ndarray]]:
        return filter(None, self.gather(False))

    def moments(self, coordinates: AffineMap) -> np.ndarray:
        total = np.zeros((self.expansion.modes + 1,) * 2)
        for component in self._read(coordinates):
            change = within(component.coordinates, coordinates).homogeneous
            total += change @ component.moments @ change.T
        return total

    def integrals(self, coordinates: AffineMap, with_costly: bool) -> list[float]:
        return [value * (self.comm.rank == 0) for value in self._integrals.sums(self._read(coordinates), with_costly)]

    def edge_errors(self, coordinates: AffineMap) -> list[float]:
        return self._integrals.edge_errors(self._read(coordinates))

    def marginals(self, coordinates: AffineMap, wanted: Sequence[tuple[int, ...]]) -> Iterator[MarginalPiece]:
        return marginals(self._read(coordinates), wanted, self.comm)

    def sample(self, count: int, record: Record) -> Sample:
        coordinates = AffineMap.at_rest(record.time, np.asarray(record.frame_centre), np.asarray(record.frame_matrix))
        return error_sample(self._read(coordinates), coordinates, count, record)

    def sample_inside(self, region: Node, coordinates: AffineMap, count: int, record: Record) -> Sample:
        return error_sample(self._read(coordinates), coordinates, count, record, region.at(coordinates.time))

    def cells_across(self, covariance: np.ndarray) -> float:
        return math.inf

    def unresolved(self) -> np.ndarray:
        """Each function of the highest degree shares its probability among the modes of its quanta."""
        found = np.zeros(self.expansion.modes)
        for piece, occupations in self.shares.occupations(self.shares.pieces()[-1][1]):
            found += occupations @ (self._values()[:, piece] ** 2).sum(axis=0) / self.shares.degree
        return np.asarray(self.comm.allreduce(found))

    def row(self, time: float) -> dict[str, Any]:
        return {"degree": self.shares.degree, **self._components.row(time)}

    def restore(self, series: Mapping[str, np.ndarray]) -> None:
        self._components.restore(series)
        if (degree := int(series["degree"][-1])) != self.shares.degree:
            self._set_degree(degree, self._values()[:, :0].copy())

    def gather(self, through_root: bool) -> Slabs:
        values = self._values()
        return slabs.to_root(self.shares, values, self.comm) if through_root else slabs.in_place(self.shares, values)

    def scatter(self, through_root: bool) -> Slabs:
        with self.psi as psi:
            values = psi.reshape(self.expansion.components, -1)
            yield from (
                slabs.from_root(self.shares, values, self.comm) if through_root else slabs.in_place(self.shares, values)
            )

    def checksum(self) -> int:
        mine = 0
        for (components, functions), values in filter(None, self.gather(through_root=False)):
            first = components.start * self.shares.total + functions.start
            mine += checksum(np.arange(first, first + values.size, dtype=np.uint64), values[0])
        return int(self.comm.allreduce(mine)) % 2**64

    def describe(self) -> dict[str, Any]:
        found = plan.describe(self.expansion.modes, self.shares.degree, self.comm.size)
        return {**found, "order": "spectral", "engine": self.problem.case.solver.engine}

    @property
    def sweeps(self) -> int:
        return self._products // self.expansion.components

    def communication(self) -> Communication:
        reductions = self._earlier_reductions + (self.engine.reduction_seconds if self.engine else 0.0)
        return Communication(self._traffic.values, self._traffic.bytes, self._traffic.seconds, reductions)

    def destroy(self) -> None:
        self._drop_engine()
        for each in (*self._generators, self.psi):
            each.destroy()

    def _values(self) -> np.ndarray:
        return np.asarray(self.psi.array_r.reshape(self.expansion.components, -1))

    def _distance(self) -> float:
        excited = self._values()[:, self.shares.held(0) :]
        return math.sqrt(self.comm.allreduce(np.einsum("cn,cn->", excited, excited)))

    def _set_degree(self, degree: int, prefix: np.ndarray) -> None:
        """psi becomes ``prefix``, and then zeros."""
        had_engine, components = self._drop_engine(), self.expansion.components
        self.shares = Shares(self.expansion.modes, degree, self.comm.size, self.comm.rank)
        self.psi.destroy()
        self.psi = PETSc.Vec().createMPI(
            (components * self.shares.size, components * self.shares.total), comm=self.comm
        )
        with self.psi as psi:
            psi.reshape(components, -1)[:, : prefix.shape[1]] = prefix
        if had_engine:
            self._build_engine()

    def _build_engine(self) -> None:
        solver, depth = self.problem.case.solver, self.expansion.depth
        self.engine = ENGINES[solver.engine](self.shares, depth, self.comm, solver.tolerance, self._traffic)
        self._tables: Tables | None = Tables(self.engine.lowering)

    def _drop_engine(self) -> bool:
        engine, self.engine, self._tables, self._last_read = self.engine, None, None, None
        if engine:
            self._earlier_reductions += engine.reduction_seconds
            engine.destroy()
        return engine is not None

    def _couplings_of(self, stage: Stage) -> list[Coupling]:
        with together(self.comm):
            return list(map(self._ordering.coupling, self._components.coefficients(self._ordering, stage)))

    def _bound_the_norm(self) -> None:
        sizes = self.expansion.modes, self.shares.degree, self.expansion.depth
        self.generator_norm = self.comm.allreduce(max(each.norm_bound(*sizes) for each in self._couplings), op=max)

    def _read(self, coordinates: AffineMap) -> list[Component]:
        """Each component's, which keeps what it has worked out until psi changes."""
        assert self._tables
        if not self._last_read or self._last_read[0] != (self.psi.stateGet(), coordinates.time):
            maps = self._components.at(coordinates)
            components = [Component(self._tables, values, each) for values, each in zip(self._values(), maps)]
            self._last_read = (self.psi.stateGet(), coordinates.time), components
        return self._last_read[1]
