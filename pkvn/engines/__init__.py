"""Ways to take psi to exp(L dt) psi: ``mfn`` (MatAIJ and SLEPc) and ``stencil`` (matrix-free)."""

from typing import Any, Protocol

from pkvn.distribution.traffic import Traffic


class Engine(Protocol):
    sweeps: int
    """Applications of L so far."""

    norm: float
    """A bound on that of L. Set it after a refresh."""

    def refresh(self) -> None:
        """Take the velocity's present stage."""

    def advance(self, psi: Any, dt: float) -> None:
        """Replace the PETSc vector psi by exp(L dt) psi, or raise RunError on every rank."""

    def communication(self) -> tuple[Traffic, float]:
        """This rank's traffic in sweeps so far, and its seconds in reductions."""

    def destroy(self) -> None: ...
