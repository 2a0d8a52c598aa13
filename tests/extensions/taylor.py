"""A toy engine: a fixed number of terms of Taylor's series, on the assembled matrix."""

import math

from pkvn.grid.engines.base import MatrixEngine

TERMS = 18  # 1 / 18! is below rounding


class TaylorEngine(MatrixEngine):
    def advance(self, psi, dt):
        substeps, term, following = max(1, math.ceil(self.norm * abs(dt))), psi.duplicate(), psi.duplicate()
        for _ in range(substeps):
            psi.copy(term)
            for degree in range(1, TERMS + 1):
                self.matrix.mult(term, following)
                following.scale(dt / substeps / degree)
                psi.axpy(1.0, following)
                term, following = following, term
        self.sweeps += substeps * TERMS
        term.destroy()
        following.destroy()
