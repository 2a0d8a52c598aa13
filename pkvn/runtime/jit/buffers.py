"""Memory laid out for the kernels."""

import numpy as np


def aligned(count: int, skew: int = 0) -> np.ndarray:
    """Zeros that start ``skew`` cache lines into a page, so that streams do not contend for cache sets."""
    raw = np.empty(count + 1024)  # NumPy asks for huge pages here, but not in np.zeros
    raw.fill(0.0)
    first = (64 * skew - raw.ctypes.data) % 4096 // 8
    return raw[first : first + count]
