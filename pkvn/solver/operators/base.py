"""What an operator is: its action on psi, and the same action on a trajectory, by which psi is checked."""

import math
from abc import ABC, abstractmethod

import numpy as np

from pkvn.problem.definition import Problem
from pkvn.problem.record import Record
from pkvn.solver.basis import Basis
from pkvn.solver.step import Step


class Operator(ABC):
    name: str
    """Of its entry in the ledger: letters, digits and '_'."""
    is_sink = False
    """Whether it removes probability as part of the model. Any other loss is the box's, and may count as error."""
    reweighs = False
    """Whether it shares the probability out anew, at an instant. Its `survival` may then exceed 1."""
    timer = "propagate"
    """The part of the summary's seconds to which it counts."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @classmethod
    def applies_to(cls, problem: Problem) -> bool:
        return True

    def longest_step(self, record: Record) -> float:
        """That it can take from here. The clock's step is halved until it is no longer. It is not collective."""
        return math.inf

    @abstractmethod
    def apply(self, basis: Basis, step: Step) -> float:
        """Collective. Returns this rank's part of the probability that it removed."""

    def survival(self, points: np.ndarray, step: Step) -> np.ndarray | float:
        """The share of a trajectory's probability that it leaves, at the end of a step. It is not collective."""
        return 1.0


class Absorber(Operator):
    """The Kraus pair sqrt(W) and sqrt(1 - W), for a function W of the state, at the end of each step."""

    is_sink = True

    @abstractmethod
    def survival(self, points: np.ndarray, step: Step) -> np.ndarray:
        """W, from 0 to 1, at points (N, n) in the model's variables."""

    def apply(self, basis: Basis, step: Step) -> float:
        return basis.attenuate(lambda points: self.survival(points, step), step.coordinates)
