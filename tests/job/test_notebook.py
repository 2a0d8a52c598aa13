"""What a person in a notebook gets from pkvn.run and from a Result."""

import logging
import pickle
import re
import warnings
from typing import get_args

import numpy as np
import pytest
from helpers import DATA, ROOT, equations_case, on_ranks

import pkvn
from pkvn.errors import WarningCode

GOOD = equations_case(["x' = y", "y' = -x"], 32, 8, half=2.6, regions={"far": "x > 1.6"})
COARSE = equations_case(["x' = y", "y' = -x"], 10, 2, half=2.5, layer=1, end=1.0)


def test_progress_is_shown_only_on_request_and_the_callback_sees_every_step(capsys):
    records = []
    summary = pkvn.run(GOOD, callback=records.append)
    assert capsys.readouterr() == ("", "")
    assert [record.time for record in records] == [0.05, 0.1]
    assert records[-1].p_ret == summary["p_ret"]
    pkvn.run(GOOD, progress=True)
    assert "step 2/2" in capsys.readouterr().err


def test_a_callback_can_stop_a_run_that_then_resumes():
    assert pkvn.run(GOOD, out="out", callback=lambda record: record.mean[0] > 0)["status"] == "stopped"
    assert pkvn.run(GOOD, out="out", resume=True)["mean"] == pytest.approx(pkvn.run(GOOD)["mean"], abs=1e-14)
    assert on_ranks(2, "programs.votes.stopped_by_one_rank") == [1, 1]


def test_warnings_are_pythons_own_and_one_that_is_an_error_loses_no_results():
    with pytest.warns(pkvn.RunWarning) as caught:
        summary = pkvn.run(COARSE)
    issued = [each.message for each in caught if each.category is pkvn.RunWarning]
    assert [str(each) for each in issued] == summary["warnings"]
    assert [each.code for each in issued] == summary["warning_codes"]
    with warnings.catch_warnings(), pytest.raises(pkvn.RunWarning) as raised:
        warnings.simplefilter("error", pkvn.RunWarning)
        pkvn.run(COARSE, out="out")
    assert raised.value.code == "start-narrow"
    assert pkvn.load("out").summary["status"] == "complete"


def test_messages_go_to_the_logger_and_a_warning_keeps_its_code_there(caplog, capsys):
    with caplog.at_level(logging.INFO, "pkvn"):
        summary = pkvn.run(COARSE)
    assert capsys.readouterr() == ("", "")
    assert any(record.message.startswith("step 20/20") for record in caplog.records)
    assert [record.code for record in caplog.records if record.levelno == logging.WARNING] == summary["warning_codes"]


def test_every_warning_code_is_documented():
    documented = re.findall(r"`([a-z-]+)`", (ROOT / "docs" / "checking.md").read_text())
    assert set(get_args(WarningCode)) - set(documented) == set()


def test_a_warning_is_still_made_as_any_other_is():
    assert (pkvn.RunWarning("a", 1).args, pkvn.RunWarning().code) == (("a", 1), None)
    assert pickle.loads(pickle.dumps(pkvn.RunWarning("a", code="wraps"))).code == "wraps"


def test_messages_name_keywords_and_not_flags():
    pkvn.run(GOOD, out="out")
    with pytest.raises(pkvn.InputError, match="resume=True to go on or overwrite=True") as caught:
        pkvn.run(GOOD, out="out")
    assert "--" not in str(caught.value)


def test_compare_ends_with_a_verdict(command):
    pkvn.run(GOOD, out="good")
    pkvn.run(COARSE, out="bad")
    assert pkvn.compare(pkvn.load("good"), samples=4000)["agrees"]
    last = command("compare", "bad", "--samples", "20000")[1].splitlines()[-1]
    assert last.startswith("verdict: they disagree from t =")
    assert "trusted only up to" in last


def test_a_run_of_a_python_function_is_compared_when_it_is_given_again():
    case = pkvn.read_case(GOOD, {"model": {"field": lambda a: [a[1], -a[0]], "variables": ["x", "y"]}})
    pkvn.run(case, out="out")
    with pytest.raises(pkvn.InputError, match="Python function"):
        pkvn.compare("out")
    assert pkvn.compare("out", samples=2000, case=case)["agrees"]


@pytest.mark.parametrize("frame", ["fixed", "moving", "format-1"])
def test_to_xarray_holds_what_the_file_does(frame):
    import xarray

    if frame != "format-1":
        pkvn.run(pkvn.read_case(GOOD, {"grid.frame": frame}), out="out")
    result = pkvn.load(DATA / frame if frame == "format-1" else "out")
    with xarray.open_dataset(result.folder / "result.h5", engine="h5netcdf") as stored:
        for name, values in result.to_xarray().variables.items():
            expected = stored[{"axis_x": "nodes_x", "axis_y": "nodes_y"}.get(name, name) if frame == "moving" else name]
            assert values.dims == expected.dims
            np.testing.assert_array_equal(values, expected)
        assert set(stored.variables) == set(result.to_xarray().variables)
    assert "trusted until" in repr(result)
    assert len(repr(result).splitlines()) < 16
