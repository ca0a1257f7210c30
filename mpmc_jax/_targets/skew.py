"""A map of each coordinate that turns a symmetric density into a skewed one.

A few components follow a skew in one coordinate. In k coordinates it takes exponentially many, and the mass that they
leave uncovered is too thinly spread for any check to measure. Log Z then comes out low.
"""

from typing import Any, Self

import numpy as np
from jaxtyping import Float

from .._base.arrays import AnyArray, Flag, Points, Vector, cond, diagonal, matmul, namespace, repeat
from .._base.capacity import update_if
from .._base.factors import cholesky, invert_lower
from .._base.modules import replace
from .._weights.estimates import estimate
from .bijection import Bijection

SKEWS_FOLLOWED = 2  # coordinates whose skew a mixture can follow by itself
SKEW_COST = 0.1  # nats of KL from the others. The ESS suffers far more, since the largest weights are in the long tails
_REACH = 4.0  # widths from the centre. Beyond it the map is straight, so that it is onto and keeps the kind of any tail
_MOST_BEND = 0.5  # the slope then varies 55-fold over the bulk
_SIGNIFICANT = 2.5  # standard errors of a skewness
_LEAST_OWN = 0.5  # of its variance. A coordinate that others fix is skewed by a ridge, which a bend only twists further
_NEWTON_STEPS = 4


class Skew(Bijection):
    """Manly's (1976) transformation: z goes to (exp(bend · z) − 1) / bend, in widths from the centre.

    At a bend of zero, nothing moves at all.
    """

    centre: Float[AnyArray, "p"]
    width: Float[AnyArray, "p"]
    bend: Float[AnyArray, "p"]

    @classmethod
    def identity(cls, p: int, dtype: Any = float) -> Self:
        return cls(np.zeros(p, dtype), np.ones(p, dtype), np.zeros(p, dtype))

    @property
    def is_identity(self) -> Flag:
        return (self.bend == 0).all()

    def forward(self, z: Points) -> tuple[Points, Vector]:
        xp = namespace(z, self.bend)
        if xp is np and self.is_identity:
            return z, np.zeros(len(z), z.dtype)
        centre, width, bend = self.centre[None], self.width[None], self.bend[None]
        standard = (z - centre) / width
        near = xp.clip(standard, -_REACH, _REACH)
        bent = _curve(near, bend) + xp.exp(bend * near) * (standard - near)
        return xp.where(bend == 0, z, centre + width * bent), (bend * near).sum(1)

    def inverse(self, x: Points) -> tuple[Points, Vector]:
        xp = namespace(x, self.bend)
        if xp is np and self.is_identity:
            return x, np.zeros(len(x), x.dtype)
        centre, width, bend = self.centre[None], self.width[None], self.bend[None]
        bent = (x - centre) / width
        near = xp.clip(bent, _curve(-_REACH, bend), _curve(_REACH, bend))
        log_slopes = xp.log1p(bend * near)
        standard = log_slopes / xp.where(bend == 0, 1, bend) + (bent - near) / (1 + bend * near)
        return xp.where(bend == 0, x, centre + width * standard), log_slopes.sum(1)

    def refit(self, x: Points, weights: Vector) -> tuple[Self, Flag]:
        """Bent until the draws are symmetric in each coordinate, if enough of them are skewed for that to pay."""
        xp = namespace(x)
        z = self.inverse(x)[0]
        skewness, error = _skewness(weights, z)
        skewed = xp.abs(skewness) > _SIGNIFICANT * error
        begun = ~self.is_identity
        skewed = cond(
            skew_is_worthwhile(skewed * skewness, begun),
            lambda: skewed & (_own_variance(weights, z) > _LEAST_OWN),
            lambda: xp.zeros_like(skewed),
        )
        worthwhile = skew_is_worthwhile(skewed * skewness, begun)
        return update_if(worthwhile, lambda old: _symmetrising(old, x, weights, skewed), self), worthwhile


def skew_is_worthwhile(skewness: Float[AnyArray, "p"], begun: Flag = False) -> Flag:
    """Whether to take the coordinates' skew out. Each costs a Gaussian proposal about skewness² / 12 of KL.

    The first estimate, from draws that lack the long tails, falls short. So once `begun`, less is worth correcting.
    """
    xp = namespace(skewness, begun)
    costs = xp.sort(xp.minimum(skewness**2, 4) / 12)
    return xp.where(begun, costs.sum() > SKEW_COST / 10, costs[:-SKEWS_FOLLOWED].sum() > SKEW_COST)


def _symmetrising(old: Skew, x: Points, weights: Vector, skewed: AnyArray) -> Any:
    xp = namespace(x)
    centre = matmul(weights, x)
    width = xp.sqrt(matmul(weights, (x - centre[None]) ** 2))
    skewed = skewed | (old.bend != 0)

    def newton_step(skew: Skew) -> Skew:
        skewness = _skewness(weights, skew.inverse(x)[0])[0]
        bend = skew.bend + xp.where(skewed, skewness / 3, 0)  # a small bend gives three times as much skewness
        return replace(skew, bend=xp.clip(bend, -_MOST_BEND, _MOST_BEND))

    return repeat(xp, _NEWTON_STEPS, newton_step, Skew(centre, width, xp.zeros_like(centre)))


def _curve(z: Any, bend: AnyArray) -> AnyArray:
    xp = namespace(z, bend)
    return xp.expm1(bend * z) / xp.where(bend == 0, 1, bend)


def _skewness(weights: Vector, z: Points) -> tuple[Vector, Vector]:
    """Of each coordinate, with its standard error. Far points count as nearer, so that heavy tails do not decide."""
    xp = namespace(z)
    centred = z - matmul(weights, z)[None]
    standard = xp.clip(centred / xp.sqrt(matmul(weights, centred**2))[None], -_REACH, _REACH)
    return estimate(weights, standard * (standard * standard - 3))


def _own_variance(weights: Vector, z: Points) -> Vector:
    """The share of each coordinate's variance that a regression on the others leaves."""
    xp = namespace(z)
    centred = (z - matmul(weights, z)[None]) * xp.sqrt(weights)[:, None]
    unit = xp.nan_to_num(centred / xp.linalg.norm(centred, axis=0)[None])
    ridge = np.sqrt(np.finfo(z.dtype).eps) * np.eye(z.shape[1], dtype=z.dtype)
    root = invert_lower(cholesky(matmul(unit.T, unit) + ridge))
    return 1 / diagonal(matmul(root.T, root))
