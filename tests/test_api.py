import json

import pytest
from helpers import DATA, assert_same_numbers, finish, on_ranks, start

import pkvn


def test_the_public_surface_is_deliberate():
    assert pkvn.__all__ == [
        "Case",
        "InputError",
        "Result",
        "RunError",
        "RunWarning",
        "Simulation",
        "compare",
        "load",
        "read_case",
        "run",
        "sample",
    ]
    assert all(getattr(pkvn, name).__doc__ for name in pkvn.__all__)


def test_stepping_by_hand_on_a_periodic_dmda_with_an_aij_matrix():
    case = pkvn.read_case("ns-4", {"grid.points": (8, 9, 10, 11), "time.end": 0.05})
    with pkvn.Simulation(case) as simulation:
        assert (simulation.dmda.getSizes(), simulation.dmda.getDof()) == ((10, 9, 8), 11)
        assert set(simulation.dmda.getBoundaryType()) == {simulation.dmda.BoundaryType.PERIODIC}
        assert simulation.generator().getType() == "seqaij"
        assert [simulation.step().time for _ in range(3)] == [0.02, 0.04, 0.05]
        assert simulation.finished
        assert simulation.marginal("a4", "a1").shape == (11, 8)
        summary = pkvn.run(case)
        assert_same_numbers(vars(simulation.record), summary, 1e-15)
        assert simulation.l2_error() == summary["l2_error"]
        with pytest.raises(pkvn.InputError, match="reached time.end"):
            simulation.step()
    with pytest.raises(pkvn.InputError, match="closed"):
        simulation.block()


def test_two_teams_run_side_by_side_on_their_own_communicators():
    summaries = on_ranks(3, "programs.two_teams.run")
    assert [summary["ranks"] for summary in summaries] == [2, 2, 1]
    assert summaries[0] == summaries[1]
    for summary in summaries:
        assert_same_numbers(summary, json.loads((DATA / "reference" / f"{summary['case']}.json").read_text()), 1e-10)


@pytest.mark.parametrize(
    "words, unwanted",
    [
        (["run", "--set", "grid.points=8"], ["matplotlib", "qiskit"]),
        (["plan", "ns-7"], ["mpi4py.MPI", "petsc4py"]),
        (["quantum", "resources"], ["mpi4py.MPI", "petsc4py", "qiskit"]),
        (["plot", str(DATA / "format-1"), "--out", "."], ["mpi4py.MPI", "petsc4py"]),
    ],
)
def test_commands_import_only_what_they_need(words, unwanted):
    code = f"import sys, pkvn.cli; assert pkvn.cli.main({words}) == 0; assert not set({unwanted}) & set(sys.modules)"
    done = finish(start("-c", code))
    assert done.returncode == 0, done.stderr
