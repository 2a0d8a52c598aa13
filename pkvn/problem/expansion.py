"""Which cases a series of Hermite functions can hold, and its size."""

import math
from dataclasses import dataclass

import numpy as np

from pkvn.case.schema import Case
from pkvn.ensemble.frame import Frame
from pkvn.errors import InputError, RunError
from pkvn.models.expression import Node, degree, to_polynomial
from pkvn.models.field import Field
from pkvn.models.starts import Mixture, Start
from pkvn.problem.box import Box

HIGHEST_FIELD_DEGREE = 3
CHEAP_SERIES_PAIRS = 2**22
"""Functions times pairs of modes, up to which every pair's marginal is stored unasked."""
_PROBED_LINES = 8
_POINTS_ON_A_LINE = 9
_ROUNDING = 1e-11  # of a Python function's values, in a fit by a polynomial
_FARTHEST = 40  # deviations, beyond which a Gaussian's density underflows


@dataclass(frozen=True)
class Expansion:
    modes: int
    degree: int
    """The highest total degree."""
    depth: int
    """The degree of the field, or 2 if that is less: the most quanta that a term of L takes away at once."""
    components: int
    tail: float | None
    """If it is given, the degree is raised during the run, to keep the norm of what is cut off below this."""

    @property
    def functions(self) -> int:
        """Of one component, at the highest degree."""
        return math.comb(self.modes + self.degree, self.degree)

    @property
    def first_degree(self) -> int:
        """One term of L takes the ground state this far."""
        return min(self.degree, self.depth + 1) if self.tail else self.degree

    def __str__(self) -> str:
        each = f" for each of {self.components} components" * (self.components > 1)
        return f"{self.functions:,} Hermite functions of degree up to {self.degree}{each}"


class NoSeries(InputError):
    """A case that a grid can hold, and Hermite functions cannot."""

    cause = remedy = ""

    @classmethod
    def because(cls, cause: str, remedy: str = "") -> "NoSeries":
        error = cls()
        error.cause, error.remedy = cause, remedy and f"{remedy}, or "
        error.args = (error.advising('set grid.basis = "grid"'),)
        return error

    def advising(self, instead: str) -> str:
        return f"{self.cause}; {self.remedy}{instead}."


def expansion_of(case: Case, field: Field, start: Start, highest: int) -> Expansion:
    """Raises ``InputError`` if the case can have none."""
    if field.noise or case.measurements:
        what = "noise acts" if field.noise else "measurements act"
        raise NoSeries.because(f"{what} on psi's values at the nodes of a grid, and Hermite functions have none")
    if case.grid.periodic:
        raise NoSeries.because("Hermite functions do not wrap round an angle", "remove grid.periodic")
    if not isinstance(start, Mixture) or not start.parts[0].is_normal:
        raise no_gaussian("uniform" if case.initial.uniform else "density" if case.initial.density else "distributions")
    degrees = (
        _measured_degrees(field, start, case.time.span) if field.function else list(map(_degree_of, field.components))
    )
    for name, found in zip(field.names, degrees):
        if found is None or found > HIGHEST_FIELD_DEGREE:
            what = f"has degree {found}" if found else "is no such polynomial"
            raise NoSeries.because(
                f"the Hermite basis needs a field that is a polynomial of degree {HIGHEST_FIELD_DEGREE} or less in the "
                f"variables, and {name}' {what}"
            )
    return Expansion(len(degrees), highest, max([2, *filter(None, degrees)]), len(start.parts), case.grid.tail)


def no_gaussian(key: str) -> InputError:
    return NoSeries.because(
        f"the Hermite basis begins from Gaussians, and initial.{key} is none", "give initial.mean or initial.mixture"
    )


def unbounded_box(start: Start, frame: Frame) -> Box:
    """A series has no box. This one only gives trajectories their unit of length, and holds all of the start."""
    half = math.ceil(_FARTHEST + np.abs(frame.first.to_frame(start.bounds)).max())
    return Box((2 * half,) * len(start.mean), np.tile([-float(half), half], (len(start.mean), 1)), 2, 0)


def _degree_of(formula: Node) -> int | None:
    """Its highest terms may cancel."""
    if (bound := degree(formula)) and bound > HIGHEST_FIELD_DEGREE and (terms := to_polynomial(formula)) is not None:
        return max(map(len, terms), default=0)
    return bound


def _measured_degrees(field: Field, start: Mixture, end: float) -> list[int | None]:
    """Of a Python function, along random lines that reach from the start to well past the origin."""
    random, along = np.random.default_rng(0), np.linspace(-1, 1, _POINTS_ON_A_LINE)
    reach = (np.abs(start.mean) + 4 * np.sqrt(start.covariance.diagonal()))[:, None, None]
    origins, directions = reach * random.standard_normal((2, len(reach), _PROBED_LINES, 1))
    points = (start.mean[:, None, None] + origins + directions * along).reshape(len(reach), -1)
    try:
        with np.errstate(all="ignore"):
            values = np.hstack([field(points, time) for time in (0.0, end / math.e, end)])
    except (InputError, RunError):  # a polynomial is defined everywhere
        return [None] * len(reach)
    values = values.reshape(len(reach), -1, len(along))
    orthonormal = np.linalg.qr(np.vander(along, increasing=True))[0]
    with np.errstate(all="ignore"):
        is_nil = np.abs(values @ orthonormal).max(axis=1) <= _ROUNDING * np.abs(values).max(axis=(1, 2))[:, None]
    degrees = [int(np.flatnonzero(~row).max(initial=0)) for row in is_nil]
    return [found if found < len(along) - 1 else None for found in degrees]
