"""Weighted means over independent batches, with standard errors from the scatter between those."""

from typing import NamedTuple

import numpy as np


class BatchSums(NamedTuple):
    """One batch's. The first axis is that of the rows, such as times. Weights can be too small for a number."""

    log_scales: np.ndarray
    """By row, of the factor that has been taken out of its weights."""
    weights: np.ndarray
    """Their sum, which broadcasts with ``sums``."""
    sums: np.ndarray


def scaled(log_weights: np.ndarray) -> tuple[float, np.ndarray]:
    """The logarithm of the largest, and the weights over that."""
    largest = float(log_weights.max())
    return largest, np.exp(log_weights - largest) if largest > -np.inf else np.zeros(len(log_weights))


class Totals:
    """The result depends on the order in which the batches are added, but only by rounding."""

    def __init__(self, like: BatchSums) -> None:
        self.batches, self.log_scales = 0, np.full(len(like.log_scales), -np.inf)
        self._w, self._ww = np.zeros((2, *like.weights.shape))
        self._s, self._ws, self._ss = np.zeros((3, *like.sums.shape))

    def add(self, batch: BatchSums) -> None:
        log_scales, shape = np.maximum(self.log_scales, batch.log_scales), (-1, *[1] * (batch.sums.ndim - 1))
        with np.errstate(all="ignore"):
            old, new = (
                np.nan_to_num(np.exp(each - log_scales)).reshape(shape) for each in (self.log_scales, batch.log_scales)
            )
            w, s = batch.weights * new, batch.sums * new
            terms = (self._w, w, 1), (self._s, s, 1), (self._ww, w * w, 2), (self._ws, w * s, 2), (self._ss, s * s, 2)
            for total, term, power in terms:
                total *= old**power
                total += term
        self.batches, self.log_scales = self.batches + 1, log_scales

    @property
    def columns(self) -> np.ndarray:
        """As ``tally.sums`` gives them, with each batch as one point."""
        unbiased = self.batches / (self.batches - 1)
        return np.stack(
            np.broadcast_arrays(self._w, self._s, *(unbiased * x for x in (self._ww, self._ws, self._ss))), -1
        )

    @property
    def means(self) -> np.ndarray:
        """NaN where there is no weight."""
        with np.errstate(all="ignore"):
            return self._s / self._w

    @property
    def errors(self) -> np.ndarray:
        with np.errstate(all="ignore"):
            squares = self._ss - 2 * (means := self.means) * self._ws + means**2 * self._ww
            return np.asarray(np.sqrt(squares.clip(0) * self.batches / (self.batches - 1)) / self._w)

    @property
    def log_weights(self) -> np.ndarray:
        """Of each row's whole weight."""
        with np.errstate(divide="ignore"):
            return np.asarray(self.log_scales + np.log(self._w.reshape(len(self._w), -1)[:, 0]))

    @property
    def weight_errors(self) -> np.ndarray:
        """The standard errors of those logarithms."""
        w, ww = (each.reshape(len(each), -1)[:, 0] for each in (self._w, self._ww))
        with np.errstate(all="ignore"):
            return np.asarray(np.sqrt(((self.batches * ww / w**2 - 1) / (self.batches - 1)).clip(0)))
