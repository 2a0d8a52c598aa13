from typing import get_args

import error_bars
import numpy as np
import pytest
import random_series
from random_cases import ABOUT, outcome, verdict
from scipy.stats import chi2

from pkvn.errors import WarningCode


def test_a_warning_about_another_number_is_no_catch():
    assert ABOUT["moments"] | ABOUT["region"] <= set(get_args(WarningCode))
    assert verdict(["moments"], ["region-off", "start-in-layer"]) == ("wrong", "quiet")
    assert verdict(["moments", "region"], ["probability-lost"]) == ("wrong", "quiet")
    assert verdict(["moments", "region"], ["under-resolved"]) == ("wrong", "flagged")


@pytest.mark.slow
def test_each_random_answer_is_right_or_flagged_and_many_are_simply_right():
    outcomes = [outcome(seed) for seed in range(16)]
    assert [each for each in outcomes if each[:2] == ("wrong", "quiet")] == []
    assert sum(each[:2] == ("right", "quiet") for each in outcomes) >= 5


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2, 4, 5, 16, 38, 85, 107])
def test_the_error_bars_of_a_random_problem_hold(seed):
    found = error_bars.outcome(seed)
    assert (found.is_right, found.codes) == (True, [])
    assert max(error_bars.stated_errors_off(*region) for region in found.regions) < 3


@pytest.mark.slow
def test_those_of_a_series_hold_too_and_so_does_its_error_estimate():
    for found in (error_bars.outcome(seed, is_series=True) for seed in (142, 3054)):
        assert (found.is_right, found.codes) == (True, [])
        assert max(error_bars.stated_errors_off(*region) for region in found.regions) < 3
    found = random_series.outcome(14)
    assert found.estimate == pytest.approx(found.truth, rel=0.25)
    assert found.truth < found.accuracy


@pytest.mark.parametrize("axes", [1, 2, 3])
def test_the_truth_behind_the_error_bars_is_right_for_a_ball(axes):
    found, noise = error_bars.probability(lambda z: z, lambda z: (z * z).sum(axis=0) - 25, np.ones(axes))
    assert abs(found - chi2.sf(25, axes)) < 3 * noise < 0.1 * found
