"""The batch scripts, with stand-ins for the schedulers and for launchers that misbehave."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import ROOT, SMALL, finish, from_our_environment, summary_of, wait_for

pytestmark = from_our_environment
# The stand-in schedulers have no cores to give.
ANY_CORES = {"PRTE_MCA_rmaps_default_mapping_policy": "slot:oversubscribe", "OMPI_MCA_rmaps_base_oversubscribe": "true"}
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
    return submit("slurm.sh", *SMALL, *words, **job, **ANY_CORES)


@pytest.mark.parametrize(
    "launcher, number",
    [*((launcher, signal.SIGUSR1) for launcher in LAUNCHERS), ("loses the status", signal.SIGTERM)],
)
@pytest.mark.slow
def test_slurm_requeues_a_warned_job_whatever_the_launcher_does(launcher, number):
    job = slurm(launcher, "--set", "time.end=10000")
    wait_for(Path("runs/slurm-7/result.h5").exists, job)
    sessions = {os.getsid(int(pid)) for pid in Path(f"/proc/{job.pid}/task/{job.pid}/children").read_text().split()}
    job.send_signal(number)
    assert finish(job).returncode == 75
    assert sessions == {os.getsid(0)}
    assert [path.read_text() for path in Path().glob("asked")] == ["requeue 7\n"] * (number == signal.SIGUSR1)


@pytest.mark.slow
def test_slurm_decides_from_this_jobs_summary_and_not_an_earlier_one():
    def leg(launcher, *words):
        return finish(slurm(launcher, "--out", "my run", *words)).returncode, Path("asked").read_text().count("requeue")

    assert leg("loses the status", "--walltime", "0.1") == (75, 1)
    assert leg("dies of the signal", "--set", "model.damping=1") == (2, 1)
    assert leg("loses the status") == (0, 1)


@pytest.mark.slow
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
    inherited["OMPI_MCA_rmaps_base_oversubscribe"] = "1"
    words = ["bash", "-c", 'source "$0"; env', ROOT / "scripts" / "env.sh"]
    found = subprocess.run(words, env=inherited, capture_output=True).stdout
    assert (b":oversubscribe" in found, b"base_oversubscribe=1" in found) == (not batch, not batch)


@pytest.mark.parametrize(
    "chunks, walltime, threads, seconds",
    [("2:ncpus=8", "00:30:00", 1, 1620), ("2:ompthreads=8", "48:00:09", 8, 172209)],
)
@pytest.mark.slow
def test_the_pbs_script_takes_its_hosts_threads_and_time_from_the_job(tmp_path, chunks, walltime, threads, seconds):
    stand_in("qstat", f"echo '    Resource_List.select = {chunks}'; echo '    Resource_List.walltime = {walltime}'")
    stand_in("mpiexec", f'printf "%s\\n" "$@" >{tmp_path}/launched')
    Path("nodes").write_text("first\nsecond\n")
    job = {"PBS_O_WORKDIR": str(ROOT), "PBS_NODEFILE": str(tmp_path / "nodes"), "PBS_JOBID": "7"}
    assert finish(submit("pbs.sh", **job, OMP_NUM_THREADS="8", PKVN_ENV=sys.prefix)).returncode == 0
    words = Path("launched").read_text().splitlines()
    assert words[:4] == ["-machinefile", job["PBS_NODEFILE"], "-n", "2"]
    assert f"OMP_NUM_THREADS={threads}" in words
    assert any(word.startswith("PATH=") and sys.prefix in word for word in words)
    assert seconds - 120 < int(words[words.index("--walltime") + 1]) <= seconds


@pytest.mark.parametrize("batch, threads, is_warned", [("7", 4096, True), ("", 4096, False), ("7", 1, False)])
def test_a_batch_job_that_is_oversubscribed_is_warned(batch, threads, is_warned):
    summary = summary_of(*SMALL, "--set=time.end=0", env={"PBS_JOBID": batch, "OPENBLAS_NUM_THREADS": str(threads)})
    assert ("oversubscribed" in summary["warning_codes"]) == is_warned
