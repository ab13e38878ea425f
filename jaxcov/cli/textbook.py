"""The self-check's second opinion: the main jobs written plainly, with none of jaxcov's algebra.

In NumPy and double precision they give the right answers. In JAX they give the time to beat.
"""

import dataclasses
from collections.abc import Callable
from types import ModuleType

import numpy as np
from jaxtyping import Array, Float

from jaxcov.detection.windows import training_cells

AnyArray = np.ndarray | Array

# The projection that is checked. Its kappa is below the test data's, so that eigenvalues clip.
SIGMA2 = 1.0
KAPPA = 100.0
BISECTIONS = 60  # each halves the floor's bracket in logarithms, to the limit of double precision


def sample_covariance(snapshots: AnyArray) -> AnyArray:
    return snapshots.mT @ snapshots.conj() / snapshots.shape[-2]


def bisect_floor(eigenvalues: Float[np.ndarray, "*batch N"]) -> Float[np.ndarray, "*batch 1"]:
    """The lowest u >= sigma2 where sum (u - d)+ - kappa sum (d - kappa u)+ is not negative."""
    low = np.full_like(eigenvalues[..., :1], SIGMA2)
    high = np.maximum(eigenvalues[..., -1:], SIGMA2)
    for _ in range(BISECTIONS):
        middle = np.sqrt(low * high)
        raised = np.maximum(middle - eigenvalues, 0)
        lowered = np.maximum(eigenvalues - KAPPA * middle, 0)
        is_too_low = (raised - KAPPA * lowered).sum(-1, keepdims=True) < 0
        low = np.where(is_too_low, middle, low)
        high = np.where(is_too_low, high, middle)
    return high


@dataclasses.dataclass(frozen=True)
class Textbook:
    """FNE by a full eigendecomposition, and the jobs that use it.

    Attributes:
        xp: `numpy` or `jax.numpy`.
        find_floor: From ascending eigenvalues to the projection's floor.
    """

    xp: ModuleType = np
    find_floor: Callable[[np.ndarray], np.ndarray] = bisect_floor

    def project(self, covariance: AnyArray) -> AnyArray:
        values, vectors = self._clipped(covariance)
        return (vectors * values[..., None, :]) @ vectors.mT.conj()

    def solve(self, snapshots: AnyArray, vector: np.ndarray) -> AnyArray:
        """M^-1 vector, for the estimate M from each set of snapshots."""
        values, vectors = self._clipped(sample_covariance(snapshots))
        coordinates = (vector @ vectors.conj()) / values
        return (vectors @ coordinates[..., None])[..., 0]

    def scan(self, cube: AnyArray, steering: np.ndarray, train: int, guard: int) -> AnyArray:
        """The AMF in each cell of a cube (batch, R, N)."""
        length = cube.shape[1]
        snapshots = cube[:, training_cells(np.arange(length), length, train, guard)]
        values, vectors = self._clipped(sample_covariance(snapshots))

        def whitened(rows: AnyArray) -> AnyArray:
            return (rows @ vectors.conj()) / values[..., None, :] ** 0.5

        white_steering = whitened(steering)
        white_cells = whitened(cube[:, :, None])
        output = (white_steering.conj() * white_cells).sum(-1)
        return self.xp.abs(output) ** 2 / (self.xp.abs(white_steering) ** 2).sum(-1)

    def _clipped(self, covariance: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The projection's eigenvalues, and its eigenvectors as columns."""
        if self.xp is np:  # NumPy reads one triangle, where JAX takes the Hermitian part
            covariance = (covariance + covariance.mT.conj()) / 2
        values, vectors = self.xp.linalg.eigh(covariance)
        floor = self.find_floor(values)
        return self.xp.clip(values, floor, KAPPA * floor), vectors
