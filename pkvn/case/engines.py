"""The engines that ``solver.engine`` may name. One is imported only when it runs, so planning starts no MPI."""

from typing import NamedTuple


class EngineEntry(NamedTuple):
    path: str
    """Of its class, a subclass of ``pkvn.grid.engines.base.Engine``."""
    has_matrix: bool
    """Whether it assembles L. Its split, memory and cost are modelled as those of mfn if so, or else of stencil."""


ENGINES = {
    "mfn": EngineEntry("pkvn.grid.engines.mfn.MfnEngine", has_matrix=True),
    "stencil": EngineEntry("pkvn.grid.engines.stencil.StencilEngine", has_matrix=False),
}
"""Of two with the same modelled cost, an accuracy chooses the earlier. The names are in lower case, without '_'."""
