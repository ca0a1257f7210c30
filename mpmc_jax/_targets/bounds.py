"""The map from unconstrained coordinates to bounded and periodic ones."""

import math

import numpy as np
from jaxtyping import Bool, Float

from .._base.arrays import AnyArray, namespace, special
from .._base.modules import Module


class Bounds(Module):
    """A probit map on two-sided coordinates and an exponential on one-sided ones. It takes one point or many.

    A periodic coordinate is an interval whose ends have been moved round the circle, by the fraction `cut`.
    """

    lower: Float[AnyArray, "p"]
    upper: Float[AnyArray, "p"]
    periodic: Bool[AnyArray, "p"]
    cut: Float[AnyArray, "p"]

    def constrain(self, u: Float[AnyArray, "*n p"]) -> tuple[Float[AnyArray, "*n p"], Float[AnyArray, "*n p"]]:
        """The point, strictly inside the bounds, and log |dx/du| for each coordinate."""
        xp, functions = namespace(u, self.lower), special(u, self.lower)
        own = namespace(self.lower, self.upper)
        both, one, edge, direction, width = self.kinds()
        x = u
        log_slope = xp.where(one, u, 0)
        if _may_hold(one):
            x = xp.where(one, edge + direction * xp.exp(log_slope), x)
        if _may_hold(both):
            # Measure from the nearest of the ends and the middle, to keep every digit that floating point has there.
            tail = functions.erfc(xp.abs(u) / math.sqrt(2)) / 2
            from_end = xp.where(u < 0, edge + width * tail, own.where(both, self.upper, 0) - width * tail)
            centred = functions.erf(u / math.sqrt(2)) / 2
            x = xp.where(both, xp.where(xp.abs(u) < 0.5, (edge + width / 2) + width * centred, from_end), x)
            if _may_hold(self.periodic):
                x = xp.where(self.periodic, edge + width * ((centred + 0.5 + self.cut) % 1), x)
            log_slope = xp.where(both, own.log(width / math.sqrt(2 * math.pi)) - u**2 / 2, log_slope)
        low, high = self.lower + _spacing(self.lower), self.upper - _spacing(self.upper)
        return xp.where(x < low, low, xp.where(x > high, high, x)), log_slope

    def pull_back(self, u: Float[AnyArray, "*n p"], gradient: Float[AnyArray, "*n p"]) -> Float[AnyArray, "*n p"]:
        """From a log density's gradient in x, that of the log density and its Jacobian in u."""
        xp, (both, one, _, direction, _) = namespace(u, self.lower), self.kinds()
        return gradient * xp.where(one, direction, 1) * xp.exp(self.constrain(u)[1]) + xp.where(both, -u, one)

    def unconstrain(self, x: Float[AnyArray, "*n p"]) -> Float[AnyArray, "*n p"]:
        xp, functions, tiny = namespace(x, self.lower), special(x, self.lower), np.finfo(x.dtype).tiny
        both, one, edge, direction, width = self.kinds()
        turned = ((x - edge) / width - self.cut) % 1
        below = xp.where(self.periodic, turned, (x - edge) / width)
        above = xp.where(self.periodic, 1 - turned, (self.upper - x) / width)
        centred = xp.where(self.periodic, turned - 0.5, (x - (edge + width / 2)) / width)
        from_end = -xp.sign(centred) * functions.ndtri(xp.maximum(xp.minimum(below, above), tiny))
        near_middle = math.sqrt(2) * functions.erfinv(2 * centred)
        interval = xp.where(xp.abs(centred) < 0.2, near_middle, from_end)
        return xp.where(both, interval, xp.where(one, xp.log(xp.maximum(direction * (x - edge), tiny)), x))

    def unresolved(self, x: Float[AnyArray, "*n p"]) -> Bool[AnyArray, "*n p"]:
        """Where x is within a few floating-point numbers of a bound."""
        low, high = 16 * _spacing(self.lower), 16 * _spacing(self.upper)
        return ((x - self.lower <= low) | (self.upper - x <= high)) & ~self.periodic

    def kinds(self) -> tuple[AnyArray, ...]:
        """Which coordinates have two bounds and which one, and the edge, direction and width to measure them by."""
        xp = namespace(self.lower)
        has_lower, has_upper = xp.isfinite(self.lower), xp.isfinite(self.upper)
        both, edge = has_lower & has_upper, xp.where(has_lower, self.lower, xp.where(has_upper, self.upper, 0))
        direction = xp.where(has_lower, 1, -1).astype(edge.dtype)
        return both, has_lower ^ has_upper, edge, direction, xp.where(both, self.upper - self.lower, 1)


def _may_hold(flags: Bool[AnyArray, "p"]) -> bool:
    """Known bounds spare a program the formulas for the kinds that they lack."""
    return namespace(flags) is not np or bool(flags.any())


def _spacing(bound: AnyArray) -> AnyArray:
    xp, info = namespace(bound), np.finfo(bound.dtype)
    return xp.where(xp.isfinite(bound), xp.maximum(xp.abs(bound) * info.eps, info.tiny), 0)
