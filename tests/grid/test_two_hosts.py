"""Two hosts, made of network namespaces and a veth pair that belong to this test alone."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, final_psi, finish

import pkvn

ADDRESSES = "10.77.0.1", "10.77.0.2"
SETTINGS = {"grid.points": [15, 16, 14, 13, 12], "grid.order": 8, "initial.sigma": 0.4, "grid.margin": 3}


def ip(*words):
    return subprocess.run(["ip", *words], capture_output=True, text=True, check=True, timeout=30).stdout


class Hosts:
    def __init__(self):
        self.names = [f"pkvn-{os.getpid()}-{side}" for side in "ab"]
        # Stands in for ssh: it drops the options and the host, and runs the rest on the second host.
        Path("agent").write_text(
            '#!/bin/sh\nwhile [ "${1#-}" != "$1" ]; do shift; done\nshift\n'
            f'exec ip netns exec {self.names[1]} unshare --uts sh -c "hostname second; $*"\n'
        )
        Path("agent").chmod(0o755)

    def make(self):
        for name in self.names:
            ip("netns", "add", name)
        ip("-n", self.names[0], "link", "add", "link0", "type", "veth", "peer", "link0", "netns", self.names[1])
        for name, address in zip(self.names, ADDRESSES):
            ip("-n", name, "address", "add", f"{address}/24", "dev", "link0")
            ip("-n", name, "link", "set", "link0", "up")
            ip("-n", name, "link", "set", "lo", "up")
        ip("netns", "exec", self.names[0], "unshare", "--uts", "hostname", "first")

    def remove(self):
        for name in self.names:
            subprocess.run(["ip", "netns", "delete", name], capture_output=True, timeout=30)

    def bytes_on_the_link(self):
        (link,) = json.loads(ip("-n", self.names[0], "-s", "-j", "link", "show", "link0"))
        return link["stats64"]["rx"]["bytes"] + link["stats64"]["tx"]["bytes"]

    def pkvn(self, *words):
        agent = str(Path("agent").absolute())
        environment = {
            **os.environ,
            **dict.fromkeys(("OMPI_ALLOW_RUN_AS_ROOT", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM"), "1"),
            **dict.fromkeys(("OMPI_MCA_plm_rsh_agent", "PRTE_MCA_plm_ssh_agent"), agent),
            "OMPI_MCA_pml": "ob1",
            "OMPI_MCA_btl": "self,tcp",
            "PYTHONPATH": f"{ROOT}:{os.environ.get('PYTHONPATH', '')}",
        }
        first = ["ip", "netns", "exec", self.names[0], "unshare", "-u", "sh", "-c", 'hostname first; exec "$@"', "sh"]
        launch = ["mpiexec", "-n", "2", "--host", ",".join(ADDRESSES), sys.executable, "-m", "pkvn"]
        pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        done = finish(subprocess.Popen([*first, *launch, *words, "--json"], env=environment, text=True, **pipes), 180)
        assert done.returncode == 0, done.stdout + done.stderr
        return json.loads(done.stdout)


@pytest.fixture
def hosts():
    version = subprocess.run(["mpiexec", "--version"], capture_output=True, text=True).stdout
    if not shutil.which("ip") or not ("Open MPI" in version or "OpenRTE" in version):
        pytest.skip("needs iproute2 and Open MPI")
    made = Hosts()
    try:
        try:
            made.make()
        except subprocess.CalledProcessError as failure:
            pytest.skip(f"cannot make network namespaces: {failure.stderr}")
        yield made
    finally:
        made.remove()


@pytest.mark.slow
def test_a_run_across_two_hosts_checkpoints_resumes_and_reports_the_bytes_on_the_link(hosts):
    words = ["run", "ns-5", "--resume", "--out", "out", *(f"--set={key}={value}" for key, value in SETTINGS.items())]
    # The link also carries the checkpoint and the matrix's indices, so each leg needs enough sweeps to dwarf those.
    for end, engine, distribution in ((0.06, "stencil", "transpose"), (0.12, "stencil", "halo"), (0.22, "mfn", "auto")):
        before = hosts.bytes_on_the_link()
        summary = hosts.pkvn(
            *words, f"--set=time.end={end}", f"--engine={engine}", f"--set=solver.distribution={distribution}"
        )
        assert summary["profile"]["bytes_sent"] == pytest.approx(hosts.bytes_on_the_link() - before, rel=0.1)
    expected, _ = final_psi("ns-5", {**SETTINGS, "time.end": 0.22, "solver.engine": "stencil"})
    np.testing.assert_allclose(pkvn.load("out").psi, expected, rtol=0, atol=1e-12)
    assert hosts.pkvn("doctor")["findings"][0]["found"] == "2 ranks on first, second"
