"""How psi is held, shared among the ranks, acted on and read. The solver knows psi only through this."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pkvn.ensemble.affine import AffineMap
from pkvn.models.expression import Node
from pkvn.models.readings import Reading
from pkvn.problem.definition import Problem
from pkvn.problem.outcome import Weighing
from pkvn.problem.record import Record
from pkvn.problem.windows import Window
from pkvn.solver.step import Stage

MARGINAL_POINTS = 96
"""Along each axis of a marginal, where the basis has no nodes in the model's own variables."""
UNOCCUPIED = 1e-12
"""A probability. A formula need not be defined at a point that holds less."""
Slabs = Iterator[tuple[Window, np.ndarray] | None]
"""In each round, this rank's contiguous part of the stored psi; None if it has none."""


@dataclass(frozen=True)
class StartError:
    """What it cost to put the start into the basis."""

    between_nodes: np.ndarray
    """The squared L2 error along each axis."""
    jumps: np.ndarray
    """Along which axes the start drops to zero at once."""
    cut: float
    """The probability beyond the bounds."""
    narrowing: float
    """The largest share of a standard deviation that goes with it."""
    holding: np.ndarray
    """Bounds that would hold it."""

    @property
    def l2(self) -> float:
        return math.sqrt(self.between_nodes.sum() + self.cut)


@dataclass(frozen=True)
class Sample:
    """This rank's part of psi at random points of the frame. Weighted sums over them are unbiased integrals."""

    record: Record
    """Of the time at which it was taken."""
    points: np.ndarray
    psi: np.ndarray
    weights: np.ndarray
    between: tuple[int, ...]
    """The axes along which the points lie between the nodes, and so show the error of interpolation too."""

    @property
    def is_between(self) -> np.ndarray:
        """(N, 1)."""
        return np.isin(np.arange(len(self.points)), self.between)[:, None]


class MarginalPiece(NamedTuple):
    modes: tuple[int, ...]
    axis: np.ndarray
    """The points of the first of those modes that it covers."""
    density: np.ndarray
    """The next values, in C order."""


class Communication(NamedTuple):
    """This rank's, in applying L so far."""

    values: int
    bytes: int
    message_seconds: float
    reduction_seconds: float


class Basis(ABC):
    """It begins with the start. Every method is collective. ``coordinates`` are the frame's at the present time."""

    problem: Problem
    comm: Any
    psi: Any
    """A PETSc Vec."""
    shape: tuple[int, ...]
    """Of psi as it is stored."""
    centre: np.ndarray
    """The point of the frame about which `moments` are taken, so that they lose no digits."""
    start_scale: float
    """The factor that normalised the start's square root."""
    start_error: StartError
    generator_norm: float
    """A bound on |L|."""

    @property
    def degree(self) -> int | None:
        """That a series has reached."""
        return None

    # Acting on psi

    @abstractmethod
    def build_generator(self) -> None:
        """The costly part of the set-up, which comes after every check of the input."""

    def follow(self, times: Sequence[float]) -> None:  # noqa: B027
        """As ``Frame.follow``, for any frames of its own."""

    @abstractmethod
    def set_stage(self, stage: Stage) -> None:
        """Make a generator that changes the one of this stage."""

    @abstractmethod
    def propagate(self, dt: float) -> None:
        """psi <- exp(L dt) psi."""

    @abstractmethod
    def absorb_at_edges(self) -> float:
        """Apply the layer. Returns this rank's part of the probability removed."""

    @abstractmethod
    def attenuate(self, survival: Callable[[np.ndarray], np.ndarray], coordinates: AffineMap) -> float:
        """psi <- sqrt(survival) psi, for a function of the model's points (N, n). Returns as `absorb_at_edges`."""

    def diffuse(self, process: int, coordinates: AffineMap, dt: float) -> None:
        """The channel of one of the field's Wiener processes. A basis that has none refuses noise beforehand."""
        raise NotImplementedError

    def check_likelihood(self, reading: Reading, coordinates: AffineMap) -> None:
        """Raise ``InputError`` if it is no likelihood. Likewise."""
        raise NotImplementedError

    def weigh(self, reading: Reading, power: float, coordinates: AffineMap) -> Weighing:
        """Multiply the density by a power of a likelihood, and keep its norm. Likewise."""
        raise NotImplementedError

    # Reading psi

    def values_at(self, points: np.ndarray) -> np.ndarray:
        """At this rank's points (N, n) of the frame. Only a basis that takes noise needs it."""
        raise NotImplementedError

    @abstractmethod
    def generator(self, coordinates: AffineMap) -> Any:
        """L at this instant, as a PETSc matrix that is freed with the basis."""

    @abstractmethod
    def blocks(self) -> Iterable[tuple[Window, np.ndarray]]:
        """This rank's parts of psi, with their windows of `shape`. It is not collective."""

    @abstractmethod
    def moments(self, coordinates: AffineMap) -> np.ndarray:
        """This rank's part of the integral of ``v v^T psi^2``, with ``v = (1, u - centre)``."""

    @abstractmethod
    def integrals(self, coordinates: AffineMap, with_costly: bool) -> list[float]:
        """This rank's parts of the regions, the same by whole nodes, the observables, and any angles' features.

        Unless ``with_costly``, those that would cost more than a step are NaN.
        """

    @abstractmethod
    def edge_errors(self, coordinates: AffineMap) -> list[float]:
        """What the integration of each region's edges may be off by."""

    @abstractmethod
    def marginals(self, coordinates: AffineMap, wanted: Sequence[tuple[int, ...]]) -> Iterator[MarginalPiece]:
        """On rank 0, in the model's variables. A mode alone must come before the pairs that it is in."""

    @abstractmethod
    def sample(self, count: int, record: Record) -> Sample:
        """Of about ``count`` points over all ranks, which are the same on any rank count."""

    @abstractmethod
    def sample_inside(self, region: Node, coordinates: AffineMap, count: int, record: Record) -> Sample: ...

    @abstractmethod
    def cells_across(self, covariance: np.ndarray) -> float:
        """A density's narrowest deviation, over the finest detail that can be held; inf if the frame sees to that."""

    @abstractmethod
    def unresolved(self) -> np.ndarray:
        """By axis, the probability in the finest detail that can be held."""

    # Storing psi, and reporting

    def row(self, time: float) -> dict[str, Any]:
        """Its own entries in the time series, without which a stored psi would mean nothing. It is not collective."""
        return {}

    def restore(self, series: Mapping[str, np.ndarray]) -> None:  # noqa: B027
        """Become ready to `scatter` the psi that was stored with these series."""

    @abstractmethod
    def gather(self, through_root: bool) -> Slabs:
        """Every rank must go through all the rounds."""

    @abstractmethod
    def scatter(self, through_root: bool) -> Slabs:
        """As `gather`, with arrays to fill, which then go into psi."""

    @abstractmethod
    def checksum(self) -> int:
        """The same on any rank count."""

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """Its keys of the summary."""

    @property
    @abstractmethod
    def sweeps(self) -> int:
        """The applications of L so far."""

    @abstractmethod
    def communication(self) -> Communication: ...

    @abstractmethod
    def destroy(self) -> None:
        """It may be called again."""
