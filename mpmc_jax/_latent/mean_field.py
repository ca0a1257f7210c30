"""A typical place in a wide target, and each coordinate's width there."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from .._base.arrays import Mask, Points, Vector
from .._targets.climb import climb
from .._targets.target import Surrogate, Target

_PAIRS = 4  # of mirrored points that stand for a Gaussian
_RESTARTS = 4  # of the climb, each in units of the widths that the last one found
_VALLEY = 1.0  # nats
_RIVAL = 3.0  # times the root of the dimension: the nats by which two equal modes can seem to differ


class MeanField(NamedTuple):
    mean: Vector
    sd: Vector
    apart: Bool[np.ndarray, "n"]  # the starts that ended beyond a valley from it


def mean_field(target: Target, starts: Points, width: Vector, rng: np.random.Generator) -> MeanField | None:
    """The diagonal Gaussian that is nearest to the target, or None if the target seems to be zero.

    It maximises E[log π(mean + sd · ε)] + Σ log sd over a few fixed ε (Giordano, Ingram and Broderick 2024). The mode
    would not do: that of a centred model lies far down the neck of its funnel, where there is no mass.
    """
    p = len(width)
    noise = rng.normal(size=(_PAIRS, p))
    noise = np.concatenate([noise, -noise]) / np.sqrt(np.mean(noise**2, 0))

    def lower_bound(parameters: Points, wanted: Mask) -> tuple[Vector, Points]:
        mean, log_sd = parameters[:, :p], parameters[:, p:]
        offsets = np.exp(log_sd)[:, None] * noise
        points = (mean[:, None] + offsets).reshape(-1, p)
        values, slopes = target.slopes(points, width, np.repeat(wanted, len(noise)))
        slopes = slopes.reshape(offsets.shape) / width
        gradient = np.hstack([slopes.mean(1), (slopes * offsets).mean(1) + 1])
        return values.reshape(len(parameters), -1).mean(1) + log_sd.sum(1), gradient

    bound = Surrogate(lower_bound, 2 * p, target.dtype, has_gradient=True)
    width = width / 30
    parameters = np.hstack([starts, np.tile(np.log(width), (len(starts), 1))])
    ends, heights, *_ = climb(bound, parameters, np.append(width, np.ones(p)))
    top = heights.max()
    if top == -np.inf:
        return None
    best = ends[heights.argmax()]
    for _ in range(_RESTARTS):
        width = np.exp(best[p:])
        before = top
        (best,), (top,), *_ = climb(bound, best[None], np.append(width, np.ones(p)))
        if not top > before + 0.1:
            break
    halfway = bound.values((ends + best) / 2)
    apart = (halfway < heights - _VALLEY) & (heights > top - _RIVAL * p**0.5)
    return MeanField(best[:p], np.exp(best[p:]), apart)
