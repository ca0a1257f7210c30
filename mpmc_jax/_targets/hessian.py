"""Second derivatives by finite differences of the gradient."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._base.arrays import AnyArray, Scalar, namespace
from .target import Target


class Differences(NamedTuple):
    value: Scalar
    slope: Float[AnyArray, "p"]
    hessians: Float[AnyArray, "steps p p"]  # minus the Hessian, from each step. Row i is the change along axis i
    moved_values: Float[AnyArray, "steps p"]


def secant(slope: AnyArray, moved_slope: AnyArray, step: AnyArray) -> AnyArray:
    """−H v ≈ (g(x) − g(x + step · v)) / step."""
    return (slope - moved_slope) / step


def differences(
    target: Target, point: Float[AnyArray, "p"], axes: Float[AnyArray, "*p p"], steps: tuple[float, ...]
) -> Differences:
    """In units of the columns of `axes`, or of a vector of widths. It takes one gradient, and p for each step."""
    xp = namespace(point, axes)
    p = len(point)
    sizes = np.array(steps, point.dtype)[:, None, None]
    directions = xp.diag(axes) if axes.ndim == 1 else axes.T
    moves = xp.concatenate([xp.zeros((1, p), point.dtype), (sizes * directions[None]).reshape(-1, p)])
    values, slopes = target.slopes(point[None] + moves, axes)
    hessians = secant(slopes[None, :1], slopes[1:].reshape(-1, p, p), sizes)
    return Differences(values[0], slopes[0], hessians, values[1:].reshape(-1, p))


def curvature(target: Target, point: Float[AnyArray, "p"], width: Float[AnyArray, "p"]) -> Float[AnyArray, "p p"]:
    """Minus the Hessian at a point, in units of the widths."""
    (hessian,) = differences(target, point, width, (hessian_step(target),)).hessians
    return (hessian + hessian.T) / 2


def hessian_step(target: Target) -> float:
    """In widths. An entry of the Hessian that is below its square is noise."""
    eps = float(target.precision.eps)
    gradient_error = eps if target.has_gradient else 4 * eps**0.5
    return gradient_error**0.25
