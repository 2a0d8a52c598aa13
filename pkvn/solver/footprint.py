"""What a basis will take on some number of ranks. It is worked out without MPI, before anything is allocated."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Footprint:
    subject: str
    """Such as "a grid of 40 x 40"."""
    size_key: str
    """The key of the case that makes it smaller."""
    bytes_per_rank: dict[str, int]
    """For each engine."""
    largest_index: int
    """That PETSc must hold in one of its integers."""
    counted: str
    """What that counts."""
    is_one_ranks: bool
    """Whether more ranks would lower it."""
    size_rows: list[tuple[str, str]]
    """For a run's header: how psi is held."""
    split_rows: list[tuple[str, str]]
    """And how it is shared."""
    partition: Any = None
    """Whatever else its basis needs to be built."""
