import pytest
from random_cases import outcome


@pytest.mark.slow
def test_each_random_answer_is_right_or_flagged_and_many_are_simply_right():
    outcomes = [outcome(seed) for seed in range(16)]
    assert [each for each in outcomes if each[:2] == ("wrong", "quiet")] == []
    assert sum(each[:2] == ("right", "quiet") for each in outcomes) >= 5
