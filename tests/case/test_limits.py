"""What is too large is refused before anything is built."""

import pytest

import pkvn
from pkvn.problem import building

RING = [f"x{j}' = (x{(j + 1) % 30} - x{(j - 2) % 30}) x{(j - 1) % 30} - x{j} + 8" for j in range(30)]


@pytest.mark.parametrize(
    "overrides, cause",
    [
        ({"model": {"equations": RING}, "initial.mean": [0.1] * 30, "grid.bounds": "fit"}, "30 modes with 40 points"),
        ({"model.wavevectors": [[k, 1] for k in range(2000)]}, "2,000 modes, and the limit is 500"),
        ({"model.wavevectors": [[k, 1] for k in range(400)], "initial.mean": [0] * 400}, "400 modes"),
        ({"regions": {f"r{j}": "a1 > 0" for j in range(20_000)}}, "20,000 regions, and the limit is 500"),
        ({"grid.points": 10**400}, "grid.points"),
    ],
)
def test_limits(monkeypatch, overrides, cause):
    monkeypatch.setattr(building, "build_field", None)
    with pytest.raises(pkvn.InputError, match=cause) as caught:
        pkvn.run(pkvn.read_case("ns-triad", overrides))
    assert len(str(caught.value)) < 250


def test_too_many_equations_are_refused_before_one_is_parsed():
    case = pkvn.read_case("ns-triad", {"model": {"equations": [f"x{j}' = (" for j in range(5000)]}})
    with pytest.raises(pkvn.InputError, match="over 500 equations"):
        pkvn.run(case)
