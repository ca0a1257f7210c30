"""How much each coordinate changes the target's curvature. One that changes it much is a scale."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._base.arrays import Vector
from .._base.factors import invert_lower
from .._targets.hessian import hessian_step
from .._targets.target import Target

_PROBES = 48  # which give each sensitivity to about a fifth
_FLATTEST = 1e-3  # curvature, in units of the widths


def covariance_root(hessian: Float[np.ndarray, "m m"]) -> Float[np.ndarray, "m m"]:
    """A square root of the inverse. Where the curvature is negative, its size still gives a fair width."""
    unit = np.sqrt(np.maximum(np.abs(np.diag(hessian)), _FLATTEST))
    balanced = hessian / unit / unit[:, None]
    try:
        # SciPy's would wake a second BLAS, whose threads then fight NumPy's for the cores.
        return invert_lower(np.linalg.cholesky(balanced)).T / unit[:, None]
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(balanced)
        return vectors / np.sqrt(np.maximum(np.abs(values), _FLATTEST)) / unit[:, None]


class Sensitivity(NamedTuple):
    """How much each coordinate changes the curvature. It is zero for those that are held."""

    own: Vector  # the squared change of the whitened Hessian, as the coordinate moves by one marginal sd
    total: float  # the same, summed over all directions
    alone: Vector  # the same, as it moves by one conditional sd and the others stay
    sd: Vector


def sensitivity(
    target: Target, point: Vector, width: Vector, hessian: Float[np.ndarray, "p p"], held: Sequence[int], rng: Any
) -> Sensitivity:
    """‖∂H/∂x_j‖² in whitened coordinates, by Hutchinson's (1989) estimator.

    For random a and b that are as wide as the target, that is the mean square of ∂(aᵀ H b)/∂x_j, which second
    differences of the gradient give for every j at once.
    """
    p, step = len(point), hessian_step(target) ** 0.5
    free = np.setdiff1d(np.arange(p), held)
    root = np.zeros((p, len(free)))
    root[free] = covariance_root(hessian[np.ix_(free, free)])
    a, b = rng.normal(size=(2, _PROBES, len(free))) @ root.T
    corners = point + step * width * np.array([a + b, -a - b, a - b, b - a])
    slopes = target.slopes(corners.reshape(-1, p), width)[1].reshape(corners.shape)
    third = (slopes[0] + slopes[1] - slopes[2] - slopes[3]) / (4 * step**2)
    whitened, variance = third @ root, np.sum(root**2, 1)
    along, itself = whitened @ root.T, a * b
    along -= itself * np.sum(along * itself, 0) / (np.sum(itself**2, 0) + 1e-300)  # its own skew is no sensitivity
    own = np.mean(along**2, 0) / np.where(variance > 0, variance, 1)
    alone = np.mean(third**2, 0) / np.maximum(np.abs(np.diag(hessian)), _FLATTEST)
    return Sensitivity(own, np.sum(whitened**2) / _PROBES, alone, width * variance**0.5)
