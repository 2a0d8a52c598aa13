import json
from pathlib import Path

import pytest
from helpers import ROOT, finish, start

from pkvn.studies.paper import verdicts


@pytest.mark.slow
def test_the_paper_is_reproduced_and_the_docs_hold_its_differences():
    done = finish(start(ROOT / "drivers" / "paper.py", "--out", "out", "--json", ranks=2))
    assert done.returncode == 0, done.stderr
    rows = json.loads(done.stdout)["rows"]
    assert sum(row["verdict"].startswith("known difference") for row in rows) == 4
    assert len(list(Path("out").glob("figure-*.png"))) == 7
    page = (ROOT / "docs" / "paper.md").read_text().replace("\\", "")
    for row in (row for row in rows if not row["verdict"].startswith("agrees")):
        shown = page.partition(f"| {row['quantity']} | {row['printed']} | ")[2].partition(" |\n")[0]
        value, verdict = shown.split(" | ")
        assert (float(value), verdict) == (pytest.approx(row["computed"], rel=1e-3, abs=1e-14), row["verdict"])


def test_a_wrong_number_disagrees_even_where_a_difference_is_known():
    assert verdicts.equal("", "3.0e-6", 3.05e-6).verdict == "agrees"
    assert verdicts.equal("", "3.0e-6", 3.2e-6).verdict == verdicts.DISAGREES
    assert verdicts.differs("", "0.27", 0.27, "0.2358", "").verdict == verdicts.DISAGREES
