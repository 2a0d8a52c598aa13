"""Which cases have circuits, checked before Qiskit is needed."""

from importlib.util import find_spec

from pkvn import text
from pkvn.case.schema import Case
from pkvn.errors import InputError
from pkvn.models.expression import Polynomial, to_polynomial
from pkvn.models.starts import Gaussian, Mixture
from pkvn.problem.building import build_problem, model_of
from pkvn.problem.definition import Problem

MOST_SIMULATED_QUBITS = 22
_MOST_POINTS = 2**14


def unitary_problem(case: Case) -> Problem:
    if case.measurements or model_of(case)[0].noise:
        what = "the measurements" if case.measurements else "the noise"
        raise InputError(f"the quantum commands describe a unitary evolution, and this one is not; remove {what}.")
    return build_problem(case)


def quadratic_field(problem: Problem) -> list[Polynomial]:
    polynomials = []
    for name, component in zip(problem.field.names, problem.field.components):
        polynomial = to_polynomial(component)
        if polynomial is None or any(len(axes) > 2 for axes in polynomial):
            raise InputError(
                f"circuits need a Galerkin or quadratic model, and {name}' is not quadratic; "
                "'pkvn quantum export' takes any model."
            )
        polynomials.append(polynomial)
    return polynomials


def product_gaussian(problem: Problem) -> Gaussian:
    start = problem.start
    if (
        not isinstance(start, Mixture)
        or len(start.parts) > 1
        or not (start.parts[0].is_product and start.parts[0].is_normal)
    ):
        raise InputError("circuits prepare a product Gaussian only; give the start as initial.mean and initial.sigma.")
    return start.parts[0]


def check_steady(problem: Problem, subject: str) -> None:
    if not problem.is_steady:
        cause, fix = ("a moving frame", 'set grid.frame = "fixed"') if problem.frame.moves else ("t", "remove t")
        raise InputError(
            f"{subject} one fixed Hamiltonian, and {cause} makes it change with time; {fix}. "
            "'pkvn quantum resources' takes this case as it is."
        )


def check_circuit(problem: Problem) -> None:
    box = problem.box
    if problem.expansion:
        raise InputError(
            'circuits are built for a grid; remove grid.degree, and set grid.basis = "grid". '
            "'pkvn quantum resources' and 'export' take this case as it is."
        )
    check_steady(problem, "circuits are built from")
    quadratic_field(problem)
    product_gaussian(problem)
    if problem.periodic.any():
        raise InputError("circuits prepare no wrapped start; remove grid.periodic, and give that axis no grid.layer.")
    if any(points & (points - 1) or points > _MOST_POINTS for points in box.shape):
        raise InputError(
            f"circuits need a power of two, up to {_MOST_POINTS}, along every axis, not {text.product(box.shape)}; "
            "try --set grid.points=8, 16 or 32."
        )
    if box.order not in (2, 4):
        raise InputError(f"circuits need grid.order 2 or 4, not {box.order}.")
    if find_spec("qiskit") is None:
        raise InputError("circuits need Qiskit, which is optional; run 'pip install qiskit'.")


def check_simulable(qubits: int) -> None:
    if qubits > MOST_SIMULATED_QUBITS:
        raise InputError(
            f"simulating this circuit takes {qubits} qubits, and the limit is {MOST_SIMULATED_QUBITS}; lower "
            "grid.points. 'pkvn quantum circuit' builds and counts it at any size."
        )
