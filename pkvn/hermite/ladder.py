"""The rows of the lowering maps.

In normal order, each term of L lowers psi to a *base* function m and raises it from there. A base has a row of
*columns*: first (b_j' psi)_m for each mode j, and then (b^t psi)_m for every t up to the *depth*, which is the field's
degree. Then L = E' M E, where E makes those columns and M is one small dense matrix for all bases. A base near the top
degree has no room for the longer columns, so the bases come in *bands*, by how far they can be raised.
"""

from dataclasses import dataclass

import numpy as np

from pkvn.hermite import indexing
from pkvn.hermite.indexing import count


@dataclass(frozen=True)
class Band:
    modes: int
    headroom: int
    raisings: int
    """How many columns of b_j' psi it begins with. Only the deepest band has those."""
    degrees: range
    """Of its bases."""

    @property
    def width(self) -> int:
        return self.raisings + count(self.modes, self.headroom)

    @property
    def bases(self) -> int:
        """Over all ranks."""
        return count(self.modes, self.degrees[-1]) - count(self.modes, self.degrees[0] - 1)

    def lowerings(self, depth: int) -> slice:
        """The columns that lower up to ``depth`` times."""
        return slice(self.raisings, self.raisings + count(self.modes, min(depth, self.headroom)))

    def numbers(self, occupations: np.ndarray) -> np.ndarray:
        """(bases, width): the one function that each column reads."""
        raised = indexing.raised_numbers(occupations, self.headroom)
        return np.hstack([indexing.lowered_numbers(occupations), raised]) if self.raisings else raised

    def weights(self, occupations: np.ndarray) -> np.ndarray:
        """And its factor."""
        raised = indexing.raised_weights(occupations, self.headroom)
        return np.hstack([np.sqrt(occupations.T, dtype=float), raised]) if self.raisings else raised


def bands(modes: int, degree: int, depth: int) -> list[Band]:
    shallow = [
        Band(modes, room, 0, range(degree - room, degree - room + 1)) for room in range(1, min(depth, degree + 1))
    ]
    return [*shallow, Band(modes, depth, modes, range(degree - depth + 1))] if degree >= depth else shallow
