"""``pkvn doctor``."""

import json
from collections.abc import Sequence

from pkvn.cli.arguments import Parser
from pkvn.cli.diagnostics.findings import examine
from pkvn.cli.diagnostics.nodes import examine_nodes
from pkvn.runtime import launcher, startup


def main(words: Sequence[str]) -> int:
    parser = Parser(
        "pkvn doctor",
        "Report the MPI, PETSc, BLAS and HDF5 in use, test two ranks against known values, and name the fix\n"
        "for each problem. Under mpiexec or srun, it checks every node of the job instead. Exits with status 2\n"
        "if there is a problem.",
    )
    parser.add_launcher()
    parser.add_json()
    args = parser.parse_args(words)
    processes, rank = launcher.launched()
    findings = []
    for finding in examine_nodes(startup.join_world()) if processes > 1 else examine(args.launcher):
        findings.append(finding)
        if rank == 0 and not args.json:
            print(f"{'PROBLEM' if finding.is_problem else 'ok':8}{finding.topic:20}{finding.found}", flush=True)
            if finding.fix:
                print(f"{'':28}{'fix' if finding.is_problem else 'note'}: {finding.fix}")
    problems = sum(finding.is_problem for finding in findings)
    if rank == 0 and args.json:
        print(json.dumps({"problems": problems, "findings": [vars(finding) for finding in findings]}, indent=1))
    elif rank == 0:
        print(f"\nproblems found: {problems}" if problems else "\nall is well")
    return 2 if problems else 0
