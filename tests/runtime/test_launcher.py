import os
import pty

import pytest
from helpers import finish, start

from pkvn.runtime import launcher, subjobs


def test_one_blas_thread_unless_the_user_chose(monkeypatch):
    for name in launcher.THREAD_VARIABLES:
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    launcher.default_to_one_thread()
    assert os.environ["OMP_NUM_THREADS"] == "3"
    assert "OPENBLAS_NUM_THREADS" not in os.environ
    monkeypatch.delenv("OMP_NUM_THREADS")
    launcher.default_to_one_thread()
    assert os.environ["OPENBLAS_NUM_THREADS"] == "1"


@pytest.mark.parametrize("is_the_shell", [True, False])
def test_a_pty_shell_is_one_process_but_an_srun_typed_in_it_is_not(is_the_shell):
    screen, terminal = pty.openpty()
    step = {"SLURM_PTY_PORT": "4000", "SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0", "SLURM_STEP_ID": "0"}
    take_the_terminal = f"open({os.ttyname(terminal)!r}); " * is_the_shell
    code = take_the_terminal + "from pkvn.runtime import launcher; print(launcher.launched()[0])"
    assert finish(start("-c", code, env=step, start_new_session=True)).stdout == ("1\n" if is_the_shell else "4\n")
    os.close(screen), os.close(terminal)


@pytest.mark.parametrize("more, batch, allowed", [(0, False, False), (1, False, True), (1, True, False)])
def test_oversubscribing_is_allowed_only_where_it_is_needed(monkeypatch, more, batch, allowed):
    monkeypatch.setenv("PRTE_MCA_rmaps_default_mapping_policy", ":oversubscribe")
    monkeypatch.setenv("SLURM_JOB_ID", "1") if batch else monkeypatch.delenv("SLURM_JOB_ID", raising=False)
    shown = subjobs.run_module(subjobs.Launch(["sh", "-c", "env"], launcher.usable_cores() + more), []).stdout
    assert (":oversubscribe" in shown) == allowed


@pytest.mark.parametrize("sign", [None, "PMIX_RANK", "PMI_SIZE", "SLURM_JOB_ID", "OMPI_MCA_btl"])
def test_only_a_lone_process_skips_the_networks_and_its_children_do_not(sign, monkeypatch):
    monkeypatch.setattr(launcher.os, "environ", environment := {sign: "0"} if sign else {})
    with launcher.no_network_if_alone():
        assert (environment.get("OMPI_MCA_btl") == "self") == (sign is None)
    assert environment == ({sign: "0"} if sign else {})
