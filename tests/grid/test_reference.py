import json

import pytest
from helpers import DATA, NUMBERS, assert_same_numbers, summary_of

import pkvn


def reference(name):
    return json.loads((DATA / "reference" / f"{name}.json").read_text())


TRIADS, LARGER = ("ns-triad", "euler-triad", "hm-triad"), ("forced-triad", "ns-4", "ns-5")


@pytest.mark.parametrize(
    "name, engine",
    [
        *((name, "stencil") for name in (*TRIADS, *LARGER)),
        *((name, "mfn") for name in TRIADS),
        *(pytest.param(name, "mfn", marks=pytest.mark.slow) for name in LARGER),
    ],
)
def test_bundled_cases_match_a_separate_program(name, engine):
    summary = summary_of(name, "--engine", engine, ranks=2)
    assert_same_numbers(summary, reference(name), 1e-10)
    assert summary["residual"] < (1e-14 if "triad" in name else 1e-13)


@pytest.fixture(scope="module")
def serial():
    return pkvn.run("ns-triad")


@pytest.mark.parametrize("ranks", [2, 3, 4, pytest.param(7, marks=pytest.mark.slow)])
def test_the_rank_count_changes_nothing(ranks, serial):
    summary = summary_of(ranks=ranks)
    assert summary["ranks"] == ranks
    assert_same_numbers(summary, serial, 1e-12, (*NUMBERS, "covariance", "l2_error"))
    assert summary["residual"] < 1e-14
