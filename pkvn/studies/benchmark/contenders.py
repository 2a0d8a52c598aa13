"""What the benchmark times: pkvn's steps and their parts, other solvers' steps, and plain streaming."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
from slepc4py import SLEPc

from pkvn.case.reader import read_case
from pkvn.case.schema import Case
from pkvn.grid.basis import GridBasis
from pkvn.grid.engines.assembly import Generator
from pkvn.job.capacity import place
from pkvn.job.setup import shared_problem, start_run
from pkvn.runtime.jit.builder import Chunk, Kernel
from pkvn.runtime.ownership import Owner
from pkvn.solver.evolution import Evolution

_DT = 0.02
_WARM_STEPS = 3  # the smooth start needs fewer terms than a typical step


@dataclass
class Contender:
    name: str
    cores: int
    comm: Any
    work: Callable[[], object]
    reset: Callable[[], object] = tuple
    answer: Callable[[], np.ndarray | None] | None = None


def with_a_matrix(case: Case, comm: Any, peers: bool) -> Iterator[Contender]:
    """Both engines; and if asked, on one rank, the other solvers."""
    run = _warmed(case, comm)
    start, psi, matrix = run.basis.psi.copy(), run.basis.psi, _grid(run).engine.matrix  # type: ignore[attr-defined]
    untuned = SLEPc.MFN().create(comm)
    untuned.setOperator(matrix)
    untuned.getFN().setType(SLEPc.FN.Type.EXP)
    untuned.getFN().setScale(_DT)
    untuned.setTolerances(case.solver.tolerance)
    yield _step("mfn", run, start)
    yield _step("untuned MFN", run, start, lambda: untuned.solve(start, psi))
    yield Contender(
        "assembly", comm.size, comm, lambda: Generator(_grid(run).grid, _grid(run).flow.velocity).matrix.destroy()
    )
    yield Contender("MatMult", comm.size, comm, lambda: matrix.mult(start, psi))
    start.copy(psi)
    before = run.basis.sweeps
    run.basis.propagate(_DT)
    products = range(run.basis.sweeps - before)
    yield Contender("a step's MatMults", comm.size, comm, lambda: [matrix.mult(start, psi) for _ in products])
    yield from _stencil(case, comm)
    if peers:
        yield from _peers(matrix, start.array_r, comm)


def without_a_matrix(case: Case, comm: Any, peers: bool) -> Iterator[Contender]:
    """The stencil engine as it chooses to run, held to halos, and in a moving frame."""
    yield from _stencil(case, comm)
    run = _warmed(read_case(case, {"solver.engine": "stencil", "solver.distribution": "halo"}), comm)
    yield _step("stencil by halos", run, run.basis.psi.copy())
    yield _sweep(
        "sweep in a frame", _warmed(read_case(case, {"solver.engine": "stencil", "grid.frame": "moving"}), comm)
    )


def _stencil(case: Case, comm: Any) -> Iterator[Contender]:
    run = _warmed(read_case(case, {"solver.engine": "stencil"}), comm)
    points = run.basis.psi.getLocalSize()
    stream, vectors = _stream(points), [np.ones(points) for _ in range(3)]
    yield _step("stencil", run, run.basis.psi.copy())
    yield Contender("layer and moments", comm.size, comm, lambda: run.measure([0.0, run.basis.absorb_at_edges()]))
    yield _sweep("sweep", run)
    yield Contender("stream", comm.size, comm, lambda: stream(*(vector.ctypes.data for vector in vectors)))


def _sweep(name: str, run: Evolution) -> Contender:
    sweep, psi = _grid(run).engine.sweep, run.basis.psi.array_r  # type: ignore[attr-defined]
    return Contender(name, run.comm.size, run.comm, lambda: sweep.next_term(1.0, False), lambda: sweep.begin(psi))


def _grid(run: Evolution) -> GridBasis:
    assert isinstance(run.basis, GridBasis)
    return run.basis


def _warmed(case: Case, comm: Any) -> Evolution:
    problem = shared_problem(case, comm)
    run = start_run(problem, place(problem, comm), Owner(comm))
    for _ in range(_WARM_STEPS):
        run.step()
    return run


def _step(name: str, run: Evolution, start: Any, work: Callable[[], object] | None = None) -> Contender:
    def gathered() -> np.ndarray | None:
        blocks = run.comm.gather(list(_grid(run).grid.views(run.basis.psi.array_r)))
        if blocks is None:
            return None
        whole = np.empty(run.basis.shape)
        for window, values in chain(*blocks):
            whole[window] = values
        return whole.ravel()

    work = work or (lambda: run.basis.propagate(_DT))
    return Contender(name, run.comm.size, run.comm, work, lambda: start.copy(run.basis.psi), gathered)


def _peers(matrix: Any, start: np.ndarray, comm: Any) -> Iterator[Contender]:
    from scipy.sparse import csr_matrix
    from scipy.sparse.linalg import expm_multiply

    scaled = csr_matrix(matrix.getValuesCSR()[::-1])
    scaled.data *= _DT
    psi = start.copy()

    def entry(name: str, work: Callable[[], object]) -> Contender:
        return Contender(name, 1, comm, work, lambda: np.copyto(psi, start), lambda: psi)

    yield entry("SciPy", lambda: np.copyto(psi, expm_multiply(scaled, psi, traceA=0.0)))
    try:
        from parallel_sparse_tools.expm_multiply_parallel_core import ExpmMultiplyParallel
    except ImportError:
        return
    quspin, scratch = ExpmMultiplyParallel(scaled, a=1.0, dtype=np.float64), np.zeros(2 * len(psi))
    yield entry("QuSpin", lambda: quspin.dot(psi, work_array=scratch, overwrite_v=True, tol=1e-14))


def _stream(points: int) -> Callable[..., float]:
    """Two vectors read and one written: the traffic of an average sweep, with no stencil."""
    k = Kernel("ptr", "ptr", "ptr")
    x, y, z = k.parameters

    def add(chunks: list[Chunk]) -> None:
        for chunk in chunks:
            k.store(y, chunk, k.add(k.load(x, chunk), k.load(z, chunk)))

    k.row(points, 0, 4, add)
    return k.compile()
