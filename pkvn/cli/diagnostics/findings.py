"""The findings of ``pkvn doctor`` without a launcher: every risky import is made in a child process."""

import json
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from pkvn.case.engines import ENGINES
from pkvn.cli.diagnostics.probe import PACKAGES
from pkvn.errors import InputError
from pkvn.runtime import subjobs
from pkvn.runtime.libraries import MPI_PACKAGES, import_fix

# The discrete solution of ns-triad, from a separate NumPy program.
KNOWN = {"p_lost": 3.0516429394728067e-06, "energy": 0.6154784810843934, "z": 0.8089146750612354}
_SECONDS = 120


@dataclass(frozen=True)
class Finding:
    topic: str
    found: str
    fix: str | None = None
    is_problem: bool = False


def problem(topic: str, found: str, fix: str) -> Finding:
    return Finding(topic, found, fix, True)


def examine(template: str) -> Iterator[Finding]:
    yield Finding("Python", f"{sys.version.split()[0]} at {sys.executable}")
    facts = _probe(subjobs.NO_LAUNCHER)
    packages = list(about_packages(facts))
    yield from packages
    if "stack" in facts:
        yield from about_stack(facts["stack"])
    try:
        launch = subjobs.launch_of(template, 2)
    except InputError as error:
        yield problem("launcher", "not usable", str(error))
        return
    yield Finding("launcher", f"{shutil.which(launch.words[0])} ({_launcher_version(launch.words[0])})")
    if any(finding.is_problem for finding in packages) or "stack" not in facts:
        yield problem("self-test", "not run", "mend the imports above first.")
        return
    pair = _probe(launch)
    if pair.get("stack", {}).get("ranks") != 2:
        yield _launch_problem(pair, facts["stack"]["mpi"])
        return
    if pair["stack"]["parallel_hdf5"]:
        yield Finding("parallel HDF5", "yes: psi is written collectively")
    else:
        yield Finding(
            "parallel HDF5",
            "no: psi is streamed through rank 0",
            "for faster checkpoints, use an MPI build of h5py.",
        )
    for engine in ENGINES:
        yield _self_test(launch, engine)


def about_packages(facts: dict[str, Any]) -> Iterator[Finding]:
    names = (*PACKAGES, *MPI_PACKAGES)
    missing = [name for name in names if "version" not in facts.get(name, {})]
    for name in missing:
        error = facts.get(name, {}).get("error") or facts["crash"]
        yield problem(name, f"cannot be imported: {error}", import_fix(name, error))
    yield Finding("packages", ", ".join(f"{name} {facts[name]['version']}" for name in names if name not in missing))


def about_stack(stack: dict[str, Any]) -> Iterator[Finding]:
    yield Finding("MPI", stack["mpi"])
    versions = f"{stack['petsc']} and {stack['slepc']}"
    releases = {tuple(map(int, stack[name].split(".")[:2])) for name in ("petsc", "slepc")}
    if len(releases) > 1 or min(releases) < (3, 18):
        yield problem("PETSc and SLEPc", versions, "install the same release of both, 3.18 or newer.")
    else:
        yield Finding("PETSc and SLEPc", versions)
    yield Finding("scalars", stack["scalar"], stack["scalar_problem"], bool(stack["scalar_problem"]))
    narrow = "beyond 2.1e9 points, or nonzeros on a rank, build PETSc with --with-64-bit-indices."
    yield Finding("indices", f"{stack['index_bits']}-bit", narrow if stack["index_bits"] == 32 else None)
    for pool in stack["blas"]:
        many = "ranks will compete for cores; unset OMP_NUM_THREADS and its like, or set them to 1."
        found = f"{pool['internal_api']} {pool['version']}, threads a rank: {pool['num_threads']} ({pool['filepath']})"
        yield Finding("BLAS", found, many if pool["num_threads"] > 1 else None)
    if all("numpy" in pool["filepath"] or "scipy" in pool["filepath"] for pool in stack["blas"]):
        yield Finding("BLAS", "PETSc's is not one known to be tuned", "on Debian, install libopenblas0-serial.")


def _launch_problem(pair: dict[str, Any], mpi: str) -> Finding:
    if "stack" in pair:
        found = f"asked for 2, but each process sees {pair['stack']['ranks']}"
        return problem("ranks", found, f"the launcher belongs to another MPI; use the one that came with {mpi}.")
    if "as root" in pair["stderr"]:
        fix = "run as another user, or export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1."
        return problem("ranks", "Open MPI refuses to run as root", fix)
    return problem(
        "ranks",
        f"two did not start: {pair['crash']}",
        "on a cluster, try inside a job, with --launcher 'srun -n {ranks}'.",
    )


def _self_test(launch: subjobs.Launch, engine: str) -> Finding:
    topic = f"self-test, {engine}"
    with tempfile.TemporaryDirectory() as out:
        output, errors = _child(launch, ["pkvn", "run", "--json", "--engine", engine, "--out", out])
    try:
        summary = json.JSONDecoder().raw_decode(output)[0]
    except ValueError:
        return problem(
            topic,
            f"failed: {_last_words(errors)}",
            f"see why with: {' '.join(launch.words)} pkvn run --engine {engine}",
        )
    return judge_self_test(summary)


def judge_self_test(summary: dict[str, Any]) -> Finding:
    topic, error = f"self-test, {summary['engine']}", max(abs(summary[key] - value) for key, value in KNOWN.items())
    if error <= 1e-10 and summary["residual"] < 1e-14:
        return Finding(topic, f"{summary['ranks']} ranks match the known values to {error:.0e}")
    return problem(
        topic,
        f"off by {error:.1e}, residual {summary['residual']:.1e}",
        "unset PETSC_OPTIONS; if it persists, try another BLAS.",
    )


def _child(launch: subjobs.Launch, arguments: list[str]) -> tuple[str, str]:
    try:
        done = subjobs.run_module(launch, arguments, timeout=_SECONDS)
    except subprocess.TimeoutExpired:
        return "", f"no answer in {_SECONDS} seconds"
    return done.stdout, done.stderr


def _last_words(errors: str) -> str:
    lines = [line for line in errors.splitlines() if line.strip("- ")]
    return next((line for line in lines if line.startswith("pkvn:")), " ".join(lines[-3:]))[:400] or "it crashed"


def _probe(launch: subjobs.Launch) -> dict[str, Any]:
    output, errors = _child(launch, ["pkvn.cli.diagnostics.probe"])
    facts: dict[str, Any] = {"stderr": errors, "crash": _last_words(errors)}
    for line in output.splitlines():
        if line.startswith("{") and line.endswith("}"):
            facts.update(json.JSONDecoder().raw_decode(line)[0])
    return facts


def _launcher_version(program: str) -> str:
    try:
        done = subprocess.run(
            [program, "--version"], capture_output=True, text=True, timeout=20, stdin=subprocess.DEVNULL
        )
        return (done.stdout or done.stderr).splitlines()[0].strip()
    except (OSError, IndexError, subprocess.TimeoutExpired):
        return "version unknown"
