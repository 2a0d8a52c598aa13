"""The two ways to exp(L dt) psi, for one component at one degree. Every method is collective."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc

from pkvn.hermite.cost import KRYLOV_SIZE
from pkvn.hermite.coupling import Coupling
from pkvn.hermite.lowering import Lowering, MatrixLowering, TableLowering
from pkvn.hermite.shares import Shares
from pkvn.solver.krylov import KrylovExponential
from pkvn.solver.series import Sweep, TaylorSeries
from pkvn.solver.traffic import Traffic


class Engine(ABC):
    lowering: Lowering
    reduction_seconds = 0.0

    @abstractmethod
    def __init__(self, shares: Shares, depth: int, comm: Any, tolerance: float, traffic: Traffic) -> None: ...

    @abstractmethod
    def advance(self, coupling: Coupling, psi: np.ndarray, norm: float, dt: float) -> int:
        """``norm`` bounds that of L. Returns the number of products."""

    def destroy(self) -> None:
        self.lowering.destroy()


class Product:
    """The context of a PETSc matrix that is known by its action on this rank's arrays."""

    def __init__(self, multiply: Callable[[np.ndarray, np.ndarray], None] | None = None) -> None:
        self.multiply = multiply

    def mult(self, _: Any, x: Any, y: Any) -> None:
        assert self.multiply
        self.multiply(x.array_r, y.array)

    def as_matrix(self, sizes: tuple[int, int], comm: Any) -> Any:
        matrix = PETSc.Mat().createPython((sizes, sizes), self, comm)
        matrix.setUp()
        return matrix


class MfnEngine(Engine):
    """SLEPc's restarted Krylov MFN, on the operator that is composed of the lowering matrices."""

    def __init__(self, shares: Shares, depth: int, comm: Any, tolerance: float, traffic: Traffic) -> None:
        self._exponential = KrylovExponential(comm, min(KRYLOV_SIZE, shares.total), tolerance)
        self.lowering, self._product = MatrixLowering(shares, depth, comm, traffic), Product()
        self._operator = self._product.as_matrix((shares.size, shares.total), comm)
        self._exponential.mfn.setOperator(self._operator)
        self._psi = self._operator.createVecRight()

    def advance(self, coupling: Coupling, psi: np.ndarray, norm: float, dt: float) -> int:
        lowering = self.lowering
        self._product.multiply = lambda x, y: lowering.multiply(coupling, x, y)
        self._psi.array[:] = psi
        products = self._exponential.advance(self._psi, norm, dt)
        psi[:] = self._psi.array_r
        return products

    def destroy(self) -> None:
        for each in (self._exponential.mfn, self._operator, self._psi):
            each.destroy()
        super().destroy()


class SeriesEngine(Engine, Sweep):
    """Taylor's series, on generated loops."""

    def __init__(self, shares: Shares, depth: int, comm: Any, tolerance: float, traffic: Traffic) -> None:
        self.lowering, self._series = TableLowering(shares, depth, comm, traffic), TaylorSeries(comm, tolerance, False)
        self._term, self._following = np.empty((2, shares.size))

    def advance(self, coupling: Coupling, psi: np.ndarray, norm: float, dt: float) -> int:
        self._coupling = coupling
        products = self._series.advance(self, psi, norm, dt)
        self.reduction_seconds = self._series.reduction_seconds
        return products

    def begin(self, psi: np.ndarray) -> None:
        self._sum, self._term[:] = psi, psi

    def next_term(self, scale: float, accumulate: bool) -> float:
        self.lowering.multiply(self._coupling, self._term, self._following)
        self._following *= scale
        if accumulate:
            self._sum += self._term
            self._sum += self._following
        self._term, self._following = self._following, self._term
        return float(self._term @ self._term)


ENGINES: dict[str, type[Engine]] = {"mfn": MfnEngine, "stencil": SeriesEngine}
