"""The arithmetic of a transposed sweep: how its vectors lie in memory, and who works on which columns.

psi is a matrix: its rows are the slow axes, flattened, and its columns the fast ones. A rank owns whole rows.
A *panel* is a few adjacent columns. The series' terms are stored panel by panel, so that a rank's part of a run
of panels is one contiguous message, and nothing is packed.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

VECTOR_BYTES = 32
"""Fixed, so that unlike nodes agree on the messages."""
SLOTS = 3
"""Rounds in flight: one arriving, one being worked on, one going back."""
SMALL_SHARE = 2**15
"""Below this many points a rank, messages cost more than memory or overlap can repay."""
_ROUND_BYTES = 2**22  # stays in the last cache until it is used, and lets ranks drift apart a little
_SPARE_BYTES = 10  # a point, beyond psi and the two terms
_TALL = 256
_SHORT_MESSAGE = 2**14  # bytes, below which latency rules
_LONG_MESSAGE = 2**16  # bytes, from which bandwidth does


@dataclass(frozen=True)
class Transposes:
    shape: tuple[int, ...]
    """In memory order."""
    slow: int
    ranks: int
    itemsize: int = 8

    @property
    def lanes(self) -> int:
        return VECTOR_BYTES // self.itemsize

    @property
    def rows(self) -> int:
        return math.prod(self.shape[: self.slow])

    @property
    def columns(self) -> int:
        return math.prod(self.shape[self.slow :])

    @cached_property
    def width(self) -> int:
        """Of a panel. A narrow one leaves lanes idle, but spreads few columns over more ranks."""

        def turns(width: int) -> int:
            return -(-self.columns // (width * self.ranks))

        widths = [w for w in (1, 2, 4, 8) if w <= self.lanes and self._is_slight(-self.columns % w, self.columns)]
        return min(widths, key=turns)

    @property
    def panels(self) -> int:
        return -(-self.columns // self.width)

    @property
    def most_panels(self) -> int:
        """That one rank works on."""
        return -(-self.panels // self.ranks)

    @cached_property
    def rounds(self) -> int:
        """Messages overlap with work from two rounds up. Eight take less memory, if messages stay long enough."""
        panel = self.rows * self.width * self.itemsize
        message = max(1, panel // self.ranks)
        most = max(_ROUND_BYTES // panel, _LONG_MESSAGE // message, 1)
        each = max(min(most, self.most_panels // 8), _SHORT_MESSAGE // message, 1)
        fewest = 2 if self.rows * self.columns >= SMALL_SHARE * self.ranks else 1
        rounds = min(self.most_panels, max(fewest, -(-self.most_panels // each)))
        while rounds < self.most_panels and self.buffer_bytes(rounds) > self.allowed_bytes:
            rounds = min(self.most_panels, rounds + 1 + rounds // 4)
        return rounds

    @property
    def allowed_bytes(self) -> int:
        """For the buffers. A megabyte is lost in what the process itself takes."""
        return max(2**20, _SPARE_BYTES * self.rows * self.columns // self.ranks)

    def buffer_bytes(self, rounds: int) -> int:
        """The slots, the two tiles, and the tables that lead into those."""
        guests = self.rows - self.rows // self.ranks
        slots = min(SLOTS, rounds) * -(-self.most_panels // rounds) * self.width * guests
        return self.itemsize * slots + 2 * self.tile_bytes + 16 * (self.rows + self.columns)

    @property
    def round_panels(self) -> int:
        return -(-self.most_panels // self.rounds)

    def height(self, rows: int) -> int:
        """The rows stored in a rank's panel. A few spare ones keep its panels out of each other's cache sets."""
        padded = (-(-rows // self.lanes) | 1) * self.lanes
        return padded if self._is_slight(padded - rows, rows) and rows >= _TALL else rows

    @property
    def traffic(self) -> float:
        """Values sent in a sweep for each point of the grid: there and back, but for a rank's own panels."""
        rows = -(-self.rows // self.ranks)
        return 2 * (1 - 1 / self.ranks) * (self.height(rows) / rows) * (self.panels * self.width / self.columns)

    @property
    def tile_bytes(self) -> int:
        groups = self.shape[: self.slow], self.shape[self.slow :]
        return VECTOR_BYTES * max(group[0] * tile_strides(group)[0] for group in groups if group)

    def _is_slight(self, padding: int, count: int) -> bool:
        """Padding is sent too, so it must leave the traffic under 2."""
        return padding * max(2 * self.ranks, 8) <= count


def tile_strides(shape: Sequence[int]) -> list[int]:
    """In vectors. Each is an odd number of them or of cache lines, so that a line spreads over the cache's sets."""
    strides = [1]
    for n in reversed(shape[1:]):
        stride = strides[0] * n
        strides.insert(0, stride if stride % 4 else stride + 2)
    return strides
