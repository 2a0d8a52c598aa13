from pathlib import Path

import pytest

from pkvn.case.table import read_table
from pkvn.errors import InputError


def names_in(header):
    Path("log.csv").write_text(f"{header}\n1, 2, 3\n")
    return read_table(Path("log.csv")).names


@pytest.mark.parametrize(
    "header, names",
    [
        ("time, T, sigma", ["time", "T", "sigma"]),
        ("T (degC), t (s), sigma", ["T", "time", "sigma"]),
        ("Time, T_in, T_out", ["time", "T_in", "T_out"]),
        ("T, x, sigma", ["time", "x", "sigma"]),
        ("TIME, T, x", ["time", "T", "x"]),
    ],
)
def test_a_capital_t_is_the_time_only_if_no_other_column_is(header, names):
    assert names_in(header) == names


def test_two_times_are_refused():
    with pytest.raises(InputError, match="two columns"):
        names_in("time, t, x")
