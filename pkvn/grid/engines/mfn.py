"""The default engine: SLEPc's restarted Krylov MFN on the assembled generator."""

from typing import Any

from slepc4py import SLEPc

from pkvn.errors import RunError
from pkvn.grid.dmda import Grid
from pkvn.grid.engines.base import MatrixEngine
from pkvn.grid.norm_bound import CHANGING_KRYLOV_SIZE, COURANT_PER_VECTOR, krylov_size, substeps
from pkvn.grid.velocity import Velocity
from pkvn.problem.definition import Problem
from pkvn.runtime.startup import checking_options

_MOST_RESTARTS = 100


class MfnEngine(MatrixEngine):
    def __init__(self, problem: Problem, grid: Grid, velocity: Velocity, norm: float) -> None:
        self.solver = SLEPc.MFN().create(grid.comm)
        self.solver.setType(SLEPc.MFN.Type.KRYLOV)
        self.solver.getFN().setType(SLEPc.FN.Type.EXP)
        size = min(
            krylov_size(norm, problem.clock.step) if problem.is_steady else CHANGING_KRYLOV_SIZE, grid.box.points
        )
        self.solver.setDimensions(size)
        self.solver.setTolerances(problem.case.solver.tolerance, _MOST_RESTARTS)
        # So few vectors lose no orthogonality worth a second pass, and level-1 BLAS suits them best.
        basis, kinds = self.solver.getBV(), SLEPc.BV.OrthogType
        basis.setType(SLEPc.BV.Type.VECS)
        basis.setOrthogonalization(kinds.MGS if size <= 2 else kinds.CGS, SLEPc.BV.OrthogRefineType.NEVER)
        with checking_options("-mfn, -fn or -bv"):
            self.solver.setFromOptions()
        super().__init__(problem, grid, velocity, norm)  # last, as a bad option should not wait for the assembly
        self.solver.setOperator(self.matrix)

    def advance(self, psi: Any, dt: float) -> None:
        basis = self.solver.getDimensions()
        count = substeps(self.norm, dt, COURANT_PER_VECTOR * basis)
        self.solver.getFN().setScale(dt / count)
        for _ in range(count):
            self.solver.solve(psi, psi)
            restarts = self.solver.getIterationNumber()
            self.sweeps += restarts * basis
            if self.solver.getConvergedReason() <= 0:  # MFN itself returns as if all were well
                raise RunError(
                    f"a step did not converge: MFN stopped after {restarts} restarts. "
                    "Raise -mfn_max_it or -mfn_ncv, or lower time.step."
                )

    def destroy(self) -> None:
        self.solver.destroy()
        super().destroy()
