"""exp(L dt) psi by SLEPc's restarted Krylov MFN, for any PETSc matrix. Every method is collective."""

import math
from dataclasses import dataclass
from typing import Any

from slepc4py import SLEPc

from pkvn.errors import RunError
from pkvn.runtime.startup import checking_options
from pkvn.solver.step import COURANT_PER_VECTOR, substeps

_MOST_RESTARTS = 100
_ROUNDING = 1e-14  # below which MFN cannot be relied on to see a cycle's size


@dataclass
class _Criterion:
    """MFN stops once a cycle has added less than its tolerance, so that cycle was not needed.

    After k products, each adds at most |L| dt / k times what the one before did. That bounds what the next cycle
    would add, and so MFN's tolerance is widened until its test is of that.
    """

    tolerance: float
    most_restarts: int
    courant: float = 0.0
    """A bound on |L| dt."""
    substeps: int = 1
    """That share the tolerance."""

    def before_test(self, mfn: Any, cycles: int, _: float) -> None:
        vectors = mfn.getDimensions()
        earlier, fall = (cycles - 1) * vectors, 1.0
        if 0 < self.courant < earlier:  # before that, the terms may still grow
            fall = math.prod(self.courant / k for k in range(earlier + 1, earlier + vectors + 1))
        wanted = self.tolerance / self.substeps / max(fall, self.tolerance)
        mfn.setTolerances(max(wanted, min(self.tolerance, _ROUNDING)), self.most_restarts)


class KrylovExponential:
    def __init__(self, comm: Any, vectors: int, tolerance: float) -> None:
        self.mfn = SLEPc.MFN().create(comm)
        self.mfn.setType(SLEPc.MFN.Type.KRYLOV)
        self.mfn.getFN().setType(SLEPc.FN.Type.EXP)
        self.mfn.setDimensions(vectors)
        self.mfn.setTolerances(tolerance, _MOST_RESTARTS)
        # So few vectors lose no orthogonality worth a second pass, and level-1 BLAS suits them best.
        basis, kinds = self.mfn.getBV(), SLEPc.BV.OrthogType
        basis.setType(SLEPc.BV.Type.VECS)
        basis.setOrthogonalization(kinds.MGS if vectors <= 2 else kinds.CGS, SLEPc.BV.OrthogRefineType.NEVER)
        with checking_options("-mfn, -fn or -bv"):
            self.mfn.setFromOptions()
        self._criterion = _Criterion(*self.mfn.getTolerances())
        if self.mfn.getType() == SLEPc.MFN.Type.KRYLOV:
            self.mfn.setMonitor(self._criterion.before_test)

    def advance(self, psi: Any, norm: float, dt: float) -> int:
        """``norm`` bounds the operator's. Returns how often that was applied."""
        vectors, sweeps = self.mfn.getDimensions(), 0
        count = substeps(norm, dt, COURANT_PER_VECTOR * vectors)
        self.mfn.getFN().setScale(dt / count)
        self._criterion.courant, self._criterion.substeps = norm * abs(dt) / count, count
        for _ in range(count):
            self.mfn.solve(psi, psi)
            restarts = self.mfn.getIterationNumber()
            sweeps += restarts * vectors
            if self.mfn.getConvergedReason() <= 0:  # MFN itself returns as if all were well
                raise RunError(
                    f"a step did not converge: MFN stopped after {restarts} restarts. "
                    "Raise -mfn_max_it or -mfn_ncv, or lower time.step."
                )
        return sweeps
