"""Each file in data/interface is what a release offered. Later work may add to it, and change nothing."""

import copy
import json

import interface
import pytest
from helpers import DATA

RELEASES = sorted((DATA / "interface").glob("*.json"))


def breaks(then, now, path=""):
    if isinstance(then, dict):
        for key, value in then.items():
            yield from breaks(value, now[key], f"{path}/{key}") if key in now else [f"{path}/{key} is gone"]
    elif isinstance(then, list):
        by_name = {parameter["name"]: parameter for parameter in now}
        positional = [parameter for parameter in then if parameter["kind"] != "KEYWORD_ONLY"]
        if now[: len(positional)] != positional or any(by_name.pop(p["name"], None) != p for p in then):
            yield f"{path} has other parameters"
        elif any("default" not in added and not added["kind"].startswith("VAR") for added in by_name.values()):
            yield f"{path} has a new parameter without a default"
    elif then != now:
        yield f"{path} was {then}, and is {now}"


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_all_that_a_release_offered_is_still_there(release):
    assert list(breaks(json.loads(release.read_text()), interface.describe())) == []


@pytest.mark.parametrize(
    "change, broken",
    [
        (lambda now: now["summary"]["profile"].pop("halo"), True),
        (lambda now: now["flags"].pop("study scaling --collect"), True),
        (lambda now: now["flags"]["compare --seed"].update(default="1"), True),
        (lambda now: now["signatures"]["read_case"].reverse(), True),
        (lambda now: now["signatures"]["run"].pop(), True),
        (lambda now: now["signatures"]["run"].append({"name": "x", "kind": "KEYWORD_ONLY"}), True),
        (lambda now: now["signatures"]["run"].insert(1, {"name": "x", "kind": "KEYWORD_ONLY", "default": "1"}), False),
        (lambda now: now["summary"].update(more={}), False),
    ],
)
def test_a_break_is_told_from_an_addition(change, broken):
    then = json.loads(RELEASES[0].read_text())
    now = copy.deepcopy(then)
    change(now)
    assert bool(list(breaks(then, now))) == broken
