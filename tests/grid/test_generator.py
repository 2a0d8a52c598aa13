import numpy as np
import pytest
from helpers import equations_case
from hypothesis import given
from hypothesis import strategies as st
from oracle import Oracle
from scipy import sparse

import pkvn


def generator_of(case):
    with pkvn.Simulation(case) as simulation:
        return sparse.csr_matrix(simulation.generator().getValuesCSR()[::-1])


@given(
    st.sampled_from([2, 4, 6, 8, 10, 12]),
    st.lists(st.integers(1, 5), min_size=1, max_size=3),
    st.integers(0, 99),
)
def test_generator_is_skew_to_the_bit_even_for_a_field_of_pure_noise(order, extra_points, seed):
    random, shape = np.random.default_rng(seed), [order + extra for extra in extra_points]
    matrix = generator_of(
        {
            "model": {"kind": "function", "field": lambda a: random.normal(size=a.shape)},
            "initial": {"mean": [0] * len(shape), "sigma": 1},
            "grid": {"points": shape, "order": order, "layer": 0},
            "time": {"end": 0},
        }
    )
    assert (matrix + matrix.T).count_nonzero() == 0
    assert set(matrix.getnnz(axis=1)) == {order * len(shape)}
    assert matrix.count_nonzero() == matrix.nnz


@pytest.mark.parametrize("alpha", [0.0, 0.25, 0.49, 1.0])
def test_weyl_ordering_is_the_only_skew_one(alpha):
    case = equations_case(["x' = y - x", "y' = x y"], [9, 8])
    oracle = Oracle(case, lambda x, y: [y - x, x * y])
    assert abs(generator_of(case) - oracle.generator(0.5)).max() < 1e-14
    other = oracle.generator(alpha)
    assert abs(other + other.T).max() > abs(alpha - 0.5)


def test_the_stencil_engine_assembles_the_same_matrix_on_request():
    case = equations_case(["x' = y", "y' = -x^3"], [9, 8])
    assert (generator_of(case) != generator_of(pkvn.read_case(case, {"solver.engine": "stencil"}))).nnz == 0
