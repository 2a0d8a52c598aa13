"""Readings from CSV files, as people save them."""

from pathlib import Path

import pytest
from closed_forms import reading

import pkvn
from pkvn.case.writer import as_toml

EXPECTED = [reading(0.5, "x", 1.25, 0.1), reading(1.0, "x", -0.5, 0.1)]
LONG = "time,of,value,sigma\n0.5,x,1.25,0.1\n1,x,-0.5,0.1\n"


def read(content, keys='"data.csv"', encoding="utf-8"):
    Path("in").mkdir(exist_ok=True)
    Path("in/data.csv").write_bytes(content.encode(encoding))
    Path("in/case.toml").write_text(
        f'measurements = {keys}\n[model]\nequations = ["x\' = v", "v\' = -x"]\n'
        "[initial]\nmean = [1, 0]\nsigma = 0.2\n[time]\nend = 2\n"
    )
    return pkvn.read_case("in/case.toml")


@pytest.mark.parametrize(
    "content, keys, encoding",
    [
        (LONG, '"data.csv"', "utf-8"),
        (LONG.replace("\n", "\r\n") + ",,,\r\n\r\n", '"data.csv"', "utf-8-sig"),
        (LONG.replace(",", "\t"), '"data.csv"', "utf-16"),
        (LONG.replace(",", ";").replace(".", ","), '"data.csv"', "cp1252"),
        ('"Time (s)", "x", "sigma_x"\n0.5, 1.25, 0.1\n1, −0.5, 0.1\n', '"data.csv"', "utf-8"),
        (",t,x\n0,0.5,1.25\n1,0.7,\n2,1,-0.5\n", '{ file = "data.csv", sigma = 0.1 }', "utf-8"),
        ("# t y\n5e-01 1.25e+00\n1e+00 -5e-01\n", '{ file = "data.csv", of = "x", sigma = 0.1 }', "utf-8"),
    ],
    ids=["plain", "excel", "tabs", "decimal-commas", "wide", "pandas", "savetxt"],
)
def test_these_files_hold_the_same_readings(content, keys, encoding):
    assert read(content, keys, encoding).as_dict()["measurements"] == EXPECTED


@pytest.mark.parametrize(
    "content, words",
    [
        ("", "data.csv"),
        ("time,x\n", "no readings"),
        ("time,x\n0.5,1\n", "line 2.*sigma"),
        (LONG.replace("1.25", "high"), "line 2"),
        (LONG.replace("-0.5,0.1", "-0.5,0"), "line 3.*positive"),
        (LONG.replace("\n1,", "\n3,"), "t = 3, outside"),
        ("0.5,1.25\n1,-0.5\n", "time"),
    ],
)
def test_a_bad_file_is_refused_with_its_line(content, words):
    with pytest.raises(pkvn.InputError, match=words):
        read(content)


def test_a_case_that_is_written_back_needs_no_file():
    case = read(LONG)
    Path("in/data.csv").unlink()
    Path("again.toml").write_text(as_toml(case.as_dict()))
    assert pkvn.read_case("again.toml").as_dict() == case.as_dict()
