"""``pkvn quantum resources | export | circuit | verify | estimate``."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pkvn import text
from pkvn.cli.arguments import Parser, add_list, case_from, choose_subcommand, count, positive, seed
from pkvn.cli.study import publish
from pkvn.errors import InputError, suggest
from pkvn.problem.definition import Problem
from pkvn.quantum import bosonic, eligibility, export, resources
from pkvn.quantum.eligibility import unitary_problem
from pkvn.result import load
from pkvn.runtime import launcher, startup
from pkvn.runtime.messages import logger
from pkvn.storage import files
from pkvn.storage.folder import study_folder
from pkvn.storage.reader import of_a_wavefunction

_TASKS = {
    "resources": "Qubits, storage, the norm of H and queries, for a case of any size or a finished run.",
    "export": "Write H = iL, the start and the layer's angles, for SciPy.",
    "circuit": "Build the circuits, count their gates, and write OpenQASM 3 (needs Qiskit).",
    "verify": "Simulate the circuit, without noise, against the solver (needs Qiskit).",
    "estimate": "Simulate amplitude estimation of a region's probability, without noise (needs Qiskit).",
}
_MOST_ROUNDS = 12


def main(words: Sequence[str]) -> None:
    if name := choose_subcommand("pkvn quantum", words, _TASKS):
        if launcher.launched()[0] > 1:
            raise InputError("the quantum commands work on one process; run them without mpiexec or srun.")
        parser = Parser(f"pkvn quantum {name}", _TASKS[name])
        parser.add_case()
        tasks = (_resources, _export, _circuit, _verify, _estimate)
        dict(zip(_TASKS, tasks))[name](parser, words[1:])


def _fraction(word: str) -> float:
    if not 1e-100 <= positive(word) < 1:
        raise argparse.ArgumentTypeError(f"needs a number between 0 and 1, not '{word}'")
    return float(word)


def _resources(parser: Parser, words: Sequence[str]) -> None:
    parser.add_argument("--run", metavar="DIR", help="a finished run, for the post-selection; CASE may be one too")
    parser.add_argument("--accuracy", type=_fraction, default=1e-3, help="wanted of a probability (default: 0.001)")
    parser.add_argument("--probability", type=_fraction, default=0.5, help="its size (default: 0.5, the hardest)")
    parser.add_json()
    args = parser.parse_args(words)
    if args.case and (Path(args.case) / files.RESULT).exists():
        args.run, args.case = args.case, None
    result = of_a_wavefunction(load(args.run)) if args.run else None
    problem = unitary_problem(case_from(args, result and result.case))
    if result and any(result.case[key] != problem.case.as_dict()[key] for key in ("model", "initial", "grid")):
        raise InputError(f"{args.run} ran another model or grid than this case; give the run's folder alone.")
    if result and len(result.time) - 1 != problem.clock.count():
        raise InputError(
            f"{args.run} reached t = {result.time[-1]:g}, not time.end; finish it, or set time.end to that."
        )
    found = resources.resources(problem, args.accuracy, args.probability)
    found["post_selection"] = chances = result and resources.post_selection(result)
    rows: list[tuple[str, Any]] = [
        *_registers(problem, found),
        (
            "storage of H",
            f"{text.size(found['sparse_bytes'])} sparse, {text.size(found['dense_bytes'])} dense",
        ),
        (
            "|H|",
            f"at most {found['norm_bound']:.4g}"
            + (
                ""
                if found["norm_bound_is_rigorous"]
                else f" (from a sample of {'times' if problem.expansion else 'nodes'})"
            )
            + (", over the run; H changes with time" if found["time_dependent"] else ""),
        ),
        ("|H| t", f"at most {found['norm_times_time']:.4g}"),
        (
            "to estimate",
            f"P = {args.probability:g} to +- {args.accuracy:g}, with {found['confidence']:.0%} confidence:",
        ),
        ("  amplitude estimation", f"{found['amplitude_estimation_queries']:,} queries"),
        ("  Monte Carlo", f"{found['monte_carlo_samples']:,} samples"),
    ]
    if chances:
        worst = min(chances["per_step"], default=1.0)
        rows.append(("post-selection", f"{chances['overall']:.9f} overall, {worst:.9f} in the worst step"))
    print(files.as_json(found) if args.json else text.table(rows))


def _registers(problem: Problem, found: dict[str, Any]) -> list[tuple[str, Any]]:
    if problem.expansion:
        ways = f"{found['qubits']}, or {found['qubits_by_mode']} with a register for each mode; "
        return [
            ("basis", f"{problem.expansion}, in a moving frame"),
            ("qubits", f"{ways}or {found['oscillators']} oscillators"),
            ("nonzeros a row", f"at most {found['nonzeros_per_row']}"),
        ]
    ancillas = f"{found['ancillas']} ancilla ({found['reversible_ancillas']} without measurement)"
    return [
        ("grid", text.product(found["shape"]) + (", in a moving frame" if found["frame"] == "moving" else "")),
        ("qubits", f"{found['qubits']} + {ancillas}"),
        ("nonzeros a row", found["nonzeros_per_row"]),
    ]


def _export(parser: Parser, words: Sequence[str]) -> None:
    parser.add_out()
    args = parser.parse_args(words)
    args.engine = "mfn"
    problem = unitary_problem(case_from(args))
    if expansion := problem.expansion:
        place = Path(args.out or ".").absolute()
        bosonic.check_export(problem, expansion, next(each for each in (place, *place.parents) if each.exists()))
        folder = study_folder(args.out, f"{problem.case.name}-export", args.overwrite)
        print(*bosonic.export(problem, expansion, folder), sep="\n")
        return
    eligibility.check_steady(problem, "an export is of")
    export.check_fits(problem)
    comm = startup.start()
    folder = study_folder(args.out, f"{problem.case.name}-export", args.overwrite)
    print(*export.export(problem, folder, comm), sep="\n")


def _add_substeps(parser: Parser) -> None:
    parser.add_argument("--substeps", type=count, default=1, help="of the product formula in a step (default: 1)")


def _circuit(parser: Parser, words: Sequence[str]) -> None:
    _add_substeps(parser)
    parser.add_argument("--qasm", type=Path, metavar="FILE", help="write the whole run as OpenQASM 3")
    parser.add_argument("--overwrite", action="store_true", help="replace that file")
    parser.add_json()
    args = parser.parse_args(words)
    problem = unitary_problem(case_from(args))
    eligibility.check_circuit(problem)
    if args.qasm and (not args.qasm.parent.is_dir() or (args.qasm.exists() and not args.overwrite)):
        raise InputError(f"--qasm {args.qasm}: give a new file in a folder that exists, or add --overwrite.")
    from pkvn.quantum.circuits import Circuits

    circuits = Circuits(problem, args.substeps)
    costs, ancillas = circuits.costs(), int(problem.box.absorbs)
    if args.qasm:
        with files.replacing(args.qasm) as temporary:
            temporary.write_text(circuits.qasm())
        logger.info(f"wrote {args.qasm}")
    if args.json:
        print(files.as_json({"qubits": circuits.qubits, "ancillas": ancillas, "substeps": args.substeps, **costs}))
        return
    print(f"{text.product(problem.box.shape)} at order {problem.box.order}: {circuits.qubits} + {ancillas} qubits\n")
    print(text.records([{"part": name, **cost} for name, cost in costs.items()]))


def _simulation_arguments(parser: Parser, words: Sequence[str]) -> argparse.Namespace:
    parser.add_out()
    parser.add_format()
    parser.add_json()
    return parser.parse_args(words)


def _verify(parser: Parser, words: Sequence[str]) -> None:
    add_list(parser, "--substeps", count, "of the product formula in a step", (1, 2, 4, 8))
    args = _simulation_arguments(parser, words)
    problem = unitary_problem(case_from(args))
    eligibility.check_circuit(problem)
    eligibility.check_simulable(sum(resources.register_sizes(problem.box)) + 1)
    folder = study_folder(args.out, f"{problem.case.name}-verify", args.overwrite)
    from pkvn.quantum import figures, verify

    rows = verify.convergence(problem, args.substeps, startup.start())
    figures.draw_verify(rows, folder / f"verify.{args.format}")
    publish(
        "verify",
        {"noiseless": True, "rows": rows},
        folder,
        f"{text.records(rows)}\n\nThis is a noiseless simulation.",
        args.json,
    )


def _estimate(parser: Parser, words: Sequence[str]) -> None:
    parser.add_argument("--region", metavar="NAME", help="one of the case's [regions] (default: the first)")
    _add_substeps(parser)
    parser.add_argument("--rounds", type=count, default=6, help="circuits, of 0, 1, 2, 4, ... iterations (default: 6)")
    parser.add_argument("--shots", type=count, default=100, help="of each circuit (default: 100)")
    parser.add_argument("--repeats", type=count, default=200, help="of the whole experiment (default: 200)")
    parser.add_argument("--seed", type=seed, default=0, help="of the shots (default: 0)")
    args = _simulation_arguments(parser, words)
    problem = unitary_problem(case_from(args))
    eligibility.check_circuit(problem)
    eligibility.check_simulable(sum(resources.register_sizes(problem.box)) + 1 + resources.counter_size(problem))
    if not problem.regions:
        raise InputError(
            f"the case has no [regions]; add one, as in --set 'regions.high={problem.field.names[0]} > 1'."
        )
    name = args.region or next(iter(problem.regions))
    if name not in problem.regions:
        raise InputError(f"the case has no region '{name}'; {suggest(name, problem.regions)}")
    if args.rounds > _MOST_ROUNDS or args.shots > 10**5:
        raise InputError(f"--rounds is limited to {_MOST_ROUNDS}, as each doubles the time, and --shots to 100,000.")
    folder = study_folder(args.out, f"{problem.case.name}-estimate", args.overwrite)
    from pkvn.quantum import circuits, estimation, figures, verify

    truth = verify.solver_state(problem, startup.start())[1].regions_nodes[name]
    powers, region = estimation.schedule(args.rounds), problem.regions[name].at(problem.clock.end)
    logger.info(f"simulating up to {powers[-1]} Grover iterations")
    chances = estimation.hit_chances(circuits.Circuits(problem, args.substeps), region, powers)
    rows = estimation.experiment(chances, truth, args.shots, args.repeats, args.seed)
    figures.draw_estimate(rows, folder / f"estimate.{args.format}")
    shown = (
        f"{text.records(rows, digits=5)}\n\nP({name}) by whole nodes: {truth:.7f} from the solver, {chances[0]:.7f} "
        "in the circuit.\nlow and high bound a 95% interval. This is a noiseless simulation."
    )
    found = {"noiseless": True, "region": name, "solver": truth, "circuit": chances[0], "rows": rows}
    publish("estimate", found, folder, shown, args.json)
