"""The batch scripts, with stand-ins for the schedulers and for launchers that misbehave."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import ROOT, SMALL, finish, from_our_environment, wait_for

pytestmark = from_our_environment
LAUNCHERS = {
    "loses the status": 'trap "" USR1\nmpiexec "$@"\nexit 0',
    "dies of the signal": 'mpiexec "$@"\nexit $?',
}


def stand_in(name, text):
    Path(name).write_text(f"#!/bin/sh\n{text}\n")
    Path(name).chmod(0o755)


def submit(script, *words, **variables):
    environment = {**os.environ, **variables, "PATH": f"{os.getcwd()}:{os.environ['PATH']}"}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen([ROOT / "scripts" / script, *words], env=environment, text=True, **pipes)


def slurm(launcher, *words):
    stand_in("scontrol", 'echo "$*" >>asked')
    stand_in("launcher", LAUNCHERS[launcher])
    job = {"SLURM_JOB_ID": "7", "SLURM_NTASKS": "2", "PKVN_ROOT": str(ROOT), "PKVN_LAUNCHER": "launcher"}
    # The stand-in scheduler has no cores to give.
    return submit("slurm.sh", *SMALL, *words, **job, PRTE_MCA_rmaps_default_mapping_policy="slot:oversubscribe")


@pytest.mark.parametrize(
    "launcher, number",
    [*((launcher, signal.SIGUSR1) for launcher in LAUNCHERS), ("loses the status", signal.SIGTERM)],
)
def test_slurm_requeues_a_warned_job_whatever_the_launcher_does(launcher, number):
    job = slurm(launcher, "--set", "time.end=10000")
    wait_for(Path("runs/slurm-7/result.h5").exists, job)
    sessions = {os.getsid(int(pid)) for pid in Path(f"/proc/{job.pid}/task/{job.pid}/children").read_text().split()}
    job.send_signal(number)
    assert finish(job).returncode == 75
    assert sessions == {os.getsid(0)}
    assert [path.read_text() for path in Path().glob("asked")] == ["requeue 7\n"] * (number == signal.SIGUSR1)


def test_slurm_decides_from_this_legs_summary_and_not_an_earlier_one():
    def leg(launcher, *words):
        return finish(slurm(launcher, "--out", "my run", *words)).returncode, Path("asked").read_text().count("requeue")

    assert leg("loses the status", "--walltime", "0.1") == (75, 1)
    assert leg("dies of the signal", "--set", "model.damping=1") == (2, 1)
    assert leg("loses the status") == (0, 1)


def test_the_pbs_script_submits_its_successor_when_time_runs_out(tmp_path):
    stand_in("qsub", 'echo "$* $OUT" >"$OUT/submitted"')
    listing = "    queue = long\n    Resource_List.ncpus = 8\n    Resource_List.select = 4:ncpus=2:mpi\n\tprocs=2"
    stand_in("qstat", f"echo '{listing}'; echo '    Resource_List.walltime = 04:00:00'")
    Path("nodes").write_text("localhost\n" * 2)
    job = {"PBS_O_WORKDIR": str(ROOT), "PBS_NODEFILE": str(tmp_path / "nodes"), "OUT": str(tmp_path / "out")}
    done = finish(submit("pbs.sh", **job, WALLTIME="0.1", PKVN_ENV=sys.prefix), 120)
    assert done.returncode == 0, done.stderr
    submitted = Path("out/submitted").read_text()
    assert "scripts/pbs.sh" in submitted
    assert Path("out/checkpoint-00000001.h5").exists()
    assert submitted.startswith("-q long -l select=4:ncpus=2:mpiprocs=2 -l walltime=04:00:00 -v ")
    assert {"CASE", "OUT", "WALLTIME", "PKVN_ENV"} <= set(submitted.split(" -v ")[1].split()[0].split(","))


@pytest.mark.parametrize("batch", ["", "7"])
def test_a_batch_job_keeps_its_binding_to_cores(batch):
    inherited = {**os.environ, "SLURM_JOB_ID": batch, "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe"}
    words = ["bash", "-c", 'source "$0"; env', ROOT / "scripts" / "env.sh"]
    assert (b":oversubscribe" in subprocess.run(words, env=inherited, capture_output=True).stdout) == (not batch)
