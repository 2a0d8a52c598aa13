from typing import get_args

import pytest
from random_cases import ABOUT, outcome, verdict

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
