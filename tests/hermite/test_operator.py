import numpy as np
import pytest
import series
from helpers import assert_same_numbers
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm
from series import CUBIC, QUADRATIC

import pkvn
from pkvn.hermite import indexing, kernels
from pkvn.hermite.coupling import NormalOrdering
from pkvn.hermite.hamiltonian import assembled, most_nonzeros
from pkvn.hermite.shares import Shares
from pkvn.problem.building import build_problem
from pkvn.runtime.jit import builder
from pkvn.solver.step import Step

ENGINES = ("mfn", "stencil")
KEYS = ("mean", "covariance", "l2_error")


@given(st.integers(1, 5), st.integers(0, 5))
def test_the_functions_are_numbered_in_the_documented_order(modes, degree):
    expected = series.occupations(modes, degree).T
    numbers = np.arange(expected.shape[1])
    assert (indexing.occupations_of(numbers, modes, degree) == expected).all()
    assert (indexing.numbers_of(expected) == numbers).all()


def test_numbers_beyond_32_bits_come_back():
    numbers = np.array([2**31, 2**40 + 12345, indexing.count(60, 12) - 1])
    assert (indexing.numbers_of(indexing.occupations_of(numbers, 60, 12)) == numbers).all()


@given(st.integers(1, 4), st.integers(1, 6), st.integers(1, 70))
def test_every_function_has_one_owner(modes, degree, ranks):
    shares = [Shares(modes, degree, ranks, rank) for rank in range(ranks)]
    numbers = np.concatenate([each.numbers(slice(0, each.size)) for each in shares])
    assert (shares[0].positions(numbers) == np.arange(indexing.count(modes, degree))).all()
    assert np.ptp([each.size for each in shares]) <= degree + 1


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(("case", "degree"), [(QUADRATIC, 1), (QUADRATIC, 5), (CUBIC, 2), (CUBIC, 3), (CUBIC, 8)])
def test_the_generator_is_weyls_in_hermite_functions(case, degree, engine):
    case = pkvn.read_case(case, {"grid.degree": degree, "solver.engine": engine})
    problem = build_problem(case)
    with pkvn.Simulation(case) as simulation:
        time, matrix = simulation.step().time, simulation.generator()
        x, y = matrix.createVecs()
        columns = []
        for unit in np.eye(x.getSize()):
            x.array[:] = unit
            matrix.mult(x, y)
            columns.append(y.array.copy())
    frame = problem.frame.restarted()
    *_, coordinates = frame.follow(Step(0.0, time, frame).times)
    expected = series.generator(lambda u: coordinates.velocity(problem.field, u), len(problem.field.names), degree)
    np.testing.assert_allclose(np.transpose(columns), expected, atol=1e-12)
    ordering = NormalOrdering(problem.expansion.modes, problem.expansion.depth)
    coupling = ordering.coupling(ordering.coefficients(problem.field, coordinates))
    whole = assembled(problem.expansion, coupling)
    np.testing.assert_allclose(whole.toarray(), expected, atol=1e-12)
    assert np.linalg.norm(expected, 2) <= coupling.norm_bound(problem.expansion.modes, degree, problem.expansion.depth)
    assert (np.abs(expected) > 1e-12).sum(axis=1).max() <= most_nonzeros(problem.expansion)[0]


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("case", [QUADRATIC, CUBIC])
def test_the_steps_are_scipys_exponentials(case, engine):
    case = pkvn.read_case(case, {"grid.degree": 6, "solver.engine": engine, "time.step": 0.2})
    problem, (psi, record) = build_problem(case), series.final_state(case)
    frame, expected, times = problem.frame.restarted(), np.eye(psi.size)[0], problem.clock.times()
    for step in (Step(*ends, frame) for ends in zip(times, times[1:])):
        frame.follow(step.times)
        for stage in step.stages:
            blend = lambda u, stage=stage: sum(w * at.velocity(problem.field, u) for w, at in stage)  # noqa: E731
            expected = expm(step.dt / 2 * series.generator(blend, len(problem.field.names), 6)) @ expected
    np.testing.assert_allclose(psi[0], expected, atol=1e-12)
    assert record.residual < 1e-13
    assert record.p_lost == 0


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("equation", ["x' = 1 - x", "x' = 0"])
def test_a_linear_flow_stays_in_the_ground_state(equation, engine):
    case = {"model": {"equations": [equation]}, "initial": {"mean": 0.2, "sigma": 0.1}, "time": {"end": 1, "step": 0.5}}
    psi, record = series.final_state(case, {"grid.degree": 2, "solver.engine": engine})
    decay = np.exp(-1) if "1" in equation else 1
    np.testing.assert_allclose(psi, [[1, 0, 0]], atol=1e-12)
    np.testing.assert_allclose([record.mean[0], record.std[0]], [1 - 0.8 * decay, 0.1 * decay], rtol=1e-7)


def test_a_model_gives_the_same_psi_however_it_is_written():
    random = np.random.default_rng(0)
    linear, quadratic, cubic = (0.3 * random.standard_normal([3] * rank) for rank in (2, 3, 4))

    def field(a):
        return linear @ a + np.einsum("ijk,jn,kn->in", quadratic, a, a) + np.einsum("ijkl,jn,kn,ln->in", cubic, a, a, a)

    short = {**QUADRATIC, "time": {"step": 0.1, "end": 0.2}}
    arrays, _ = series.final_state({**short, "model": {"linear": linear, "quadratic": quadratic, "cubic": cubic}})
    function, _ = series.final_state({**short, "model": {"field": field}})
    assert np.abs(arrays[0, 1:]).max() > 1e-3
    np.testing.assert_allclose(function, arrays, atol=1e-10)


def test_the_degree_rises_only_as_far_as_the_tail_needs():
    fixed, _ = series.final_state(QUADRATIC, {"grid.degree": 16})
    summary = pkvn.run(pkvn.read_case(QUADRATIC, {"grid.degree": 16, "grid.tail": 1e-4}), out="out")
    degrees, (rising, _) = (
        pkvn.load("out").degree,
        series.final_state(QUADRATIC, {"grid.degree": 16, "grid.tail": 1e-4}),
    )
    assert 3 == degrees[0] < degrees[2] < degrees[-1] == summary["degree"] < 16
    fixed[:, : rising.size] -= rising
    assert 1e-5 < np.linalg.norm(fixed) < 4e-4


@pytest.mark.parametrize("lanes", [4, 8])
def test_the_kernels_for_either_width_of_vector_give_the_same_run(lanes, monkeypatch):
    case = pkvn.read_case(CUBIC, {"time.end": 0.2})
    expected = pkvn.run(case)
    compiled = [each for each in vars(kernels).values() if hasattr(each, "cache_clear")]
    try:
        for module in (builder, kernels):
            monkeypatch.setattr(module, "vector_lanes", lambda _: lanes)
        for each in compiled:
            each.cache_clear()
        for engine in ENGINES:
            assert_same_numbers(pkvn.run(pkvn.read_case(case, {"solver.engine": engine})), expected, 1e-12, KEYS)
        assert kernels.tile_bases() == 3 * lanes
    finally:
        for each in compiled:
            each.cache_clear()
