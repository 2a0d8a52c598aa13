"""The default engine: SLEPc's restarted Krylov MFN on the assembled generator."""

from typing import Any

from petsc4py import PETSc
from slepc4py import SLEPc

from pkvn.distribution.grid import Grid
from pkvn.distribution.traffic import Traffic
from pkvn.engines.assembly import Generator
from pkvn.errors import RunError
from pkvn.parallel.runtime import checking_options
from pkvn.problem.norm_bound import CHANGING_BASIS, PHASE_PER_VECTOR, basis_size, substeps
from pkvn.problem.velocity import Velocity

_MOST_RESTARTS = 100


class MfnEngine:
    def __init__(self, grid: Grid, velocity: Velocity, norm: float, tolerance: float, dt: float) -> None:
        self.norm = norm
        self.sweeps = 0
        self.solver = SLEPc.MFN().create(grid.comm)
        self.solver.setType(SLEPc.MFN.Type.KRYLOV)
        self.solver.getFN().setType(SLEPc.FN.Type.EXP)
        size = min(basis_size(norm, dt) if velocity.is_steady else CHANGING_BASIS, grid.box.points)
        self.solver.setDimensions(size)
        self.solver.setTolerances(tolerance, _MOST_RESTARTS)
        # So few vectors lose no orthogonality worth a second pass, and level-1 BLAS suits them best.
        basis, kinds = self.solver.getBV(), SLEPc.BV.OrthogType
        basis.setType(SLEPc.BV.Type.VECS)
        basis.setOrthogonalization(kinds.MGS if size <= 2 else kinds.CGS, SLEPc.BV.OrthogRefineType.NEVER)
        with checking_options("-mfn, -fn or -bv"):
            self.solver.setFromOptions()
        self._generator = Generator(grid, velocity)
        self.matrix = self._generator.matrix
        self.solver.setOperator(self.matrix)
        self._logged_before = self._logged()

    def refresh(self) -> None:
        self._generator.fill()

    def advance(self, psi: Any, dt: float) -> None:
        basis = self.solver.getDimensions()
        count = substeps(self.norm, dt, PHASE_PER_VECTOR * basis)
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

    def communication(self) -> tuple[Traffic, float]:
        halo, reductions = self._logged()
        traffic = Traffic(halo - self._logged_before[0])
        traffic.count(self.sweeps * self._generator.ghosts)  # over all ranks, as many are sent
        return traffic, reductions - self._logged_before[1]

    def _logged(self) -> tuple[float, float]:
        """From PETSc's log. The reductions are the Krylov inner products, their local part included."""
        stage = PETSc.Log.Stage("Step").id
        halo, reductions = (
            sum(PETSc.Log.Event(name).getPerfInfo(stage)["time"] for name in names)
            for names in (("VecScatterBegin", "VecScatterEnd"), ("VecDot", "VecMDot", "VecNorm"))
        )
        return halo, reductions

    def destroy(self) -> None:
        self.solver.destroy()
        self.matrix.destroy()
