import pytest
from helpers import SMALL, cli, finish, on_ranks, start

WAYS = ["in_a_callback", "in_its_block", "dropped", "refused_late", "on_its_own_communicator"]


@pytest.mark.parametrize("way, engine", [*zip(WAYS, ["mfn"] * 5), ("in_a_callback", "stencil")])
@pytest.mark.slow
def test_memory_and_communicators_stay_flat_over_a_sweep_that_fails(way, engine):
    for vectors, communicators in on_ranks(2, "programs.failing_sweep.growth", way, engine):
        assert vectors < 1  # a run holds 5 with the stencil engine, and 30 with mfn
        assert communicators == 0


def test_a_matrix_outlives_a_simulation_that_was_dropped():
    for first, *others in on_ranks(2, "programs.failing_sweep.norms_of_matrices_that_outlive_their_simulations"):
        assert first > 0
        assert others == [first, first]


def test_nothing_is_freed_until_every_rank_has_dropped_it():
    assert on_ranks(2, "programs.failing_sweep.with_one_rank_holding_on") == [None, 1]


@pytest.mark.parametrize("kind", ["ascii_flamegraph", "ascii_xml"])
def test_petsc_writes_its_nested_logs(kind, tmp_path):
    done = cli("run", *SMALL, "-log_view", f":log.txt:{kind}", ranks=2)
    assert done.returncode == 0
    assert "PETSC ERROR" not in done.stderr
    assert "MatMult" in (tmp_path / "log.txt").read_text()


def test_an_array_of_psi_that_one_rank_still_holds_does_not_hang_the_others():
    program = """
import pkvn
for _ in range(2):
    with pkvn.Simulation(pkvn.read_case("ns-triad", {"grid.points": 12})) as simulation:
        kept = simulation.psi.array_r if simulation.psi.comm.rank else None
"""
    done = finish(start("-c", program, ranks=2), timeout=30)
    assert done.returncode == 0, done.stderr
