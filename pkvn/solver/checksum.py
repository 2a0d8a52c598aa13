"""A checksum of psi that no split changes."""

import numpy as np


def checksum(places: np.ndarray, values: np.ndarray) -> int:
    """A sum of hashes of each value with its place, a uint64. Modulo 2^64, those of the parts add up to the whole's."""
    return int(scramble(places * np.uint64(0xD1342543DE82EF95) + values.view(np.uint64)).sum(dtype=np.uint64))


def scramble(numbers: np.ndarray) -> np.ndarray:
    """The SplitMix64 hash of uint64 values: random numbers that depend on the place and not on the rank."""
    mixed = numbers + np.uint64(0x9E3779B97F4A7C15)
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        mixed ^= mixed >> np.uint64(shift)
        mixed *= np.uint64(multiplier)
    mixed ^= mixed >> np.uint64(31)
    return mixed
