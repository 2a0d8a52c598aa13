"""The scheme written again from its definition, with Kronecker products and SciPy. Shares no code with pkvn."""

from functools import reduce

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import expm_multiply


def derivative(points, spacing, order):
    """Weights from the order conditions, not from their closed form; or Fourier's."""
    if order == "spectral":
        waves = 2j * np.pi * np.fft.fftfreq(points, spacing)[:, None]
        return sparse.csr_matrix(np.fft.ifft(waves * np.fft.fft(np.eye(points), axis=0), axis=0).real)
    k = np.arange(1, order // 2 + 1)
    weights = np.linalg.solve([2.0 * (k / k[-1]) ** (2 * m + 1) for m in range(len(k))], np.eye(len(k))[0]) / k[-1]
    forward = sum(w * np.roll(np.eye(points), shift, axis=1) for shift, w in zip(k, weights))
    return sparse.csr_matrix(forward - forward.T) / spacing


class Oracle:
    def __init__(self, case, field):
        self.case, self.field, self.shape = case, field, case.grid.points
        self.spacing = [(high - low) / n for (low, high), n in zip(case.grid.bounds, self.shape)]
        axes = [low + h * np.arange(n) for (low, _), h, n in zip(case.grid.bounds, self.spacing, self.shape)]
        self.nodes = np.reshape(np.meshgrid(*axes, indexing="ij"), (len(axes), -1))
        self.volume = np.prod(self.spacing)

    def generator(self, alpha=0.5):
        total = 0
        for j, f in enumerate(self.field(*self.nodes)):
            factors = [sparse.identity(n) for n in self.shape]
            factors[j] = derivative(self.shape[j], self.spacing[j], self.case.grid.order)
            d, diagonal = (
                reduce(lambda a, b: sparse.kron(a, b, "csr"), factors),
                sparse.diags(f + 0 * self.nodes[0]),
            )
            total = total - alpha * diagonal @ d - (1 - alpha) * d @ diagonal
        return sparse.csr_matrix(total)

    def weight(self):
        layer, factors = self.case.grid.layer, []
        for n in self.shape:
            depths = [min(i, n - i) for i in range(n)]
            factors.append([np.sin(np.pi * d / (2 * layer)) ** 2 if d < layer else 1.0 for d in depths])
        return np.ravel(reduce(np.multiply.outer, factors))

    def start(self):
        mean, sigma = (np.array(values)[:, None] for values in (self.case.initial.mean, self.case.initial.sigma))
        psi = np.exp(-(((self.nodes - mean) / sigma) ** 2).sum(axis=0) / 4)
        return psi / np.sqrt(psi @ psi * self.volume)

    def solve(self):
        """psi on the grid, and the summary's numbers."""
        psi, generator, weight, lost, time = self.start(), self.generator(), self.weight(), 0.0, 0.0
        while (dt := min(self.case.time.step, self.case.time.end - time)) > 1e-12:
            psi, time = expm_multiply(generator * dt, psi), time + dt
            lost += (1 - weight) @ psi**2 * self.volume
            psi = np.sqrt(weight) * psi
        mean = np.average(self.nodes, axis=1, weights=psi**2)
        covariance = np.atleast_2d(np.cov(self.nodes, aweights=psi**2, bias=True))
        numbers = {"p_ret": psi @ psi * self.volume, "p_lost": lost, "mean": mean, "covariance": covariance}
        return psi.reshape(self.shape), numbers
