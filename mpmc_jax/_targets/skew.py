"""A map of each coordinate that turns a symmetric density into a skewed one."""

from jaxtyping import Float

from .._base.arrays import AnyArray, namespace
from .._base.modules import Module

REACH = 4.0  # widths from the centre. Beyond it the map is straight, so that it is onto and keeps the kind of any tail


class Skew(Module):
    """z goes to (exp(bend · z) − 1) / bend, in widths from the centre. At a bend of zero, nothing moves at all."""

    centre: Float[AnyArray, "p"]
    width: Float[AnyArray, "p"]
    bend: Float[AnyArray, "p"]

    def apply(self, u: Float[AnyArray, "*n p"]) -> tuple[Float[AnyArray, "*n p"], Float[AnyArray, "*n p"]]:
        """The skewed point, and the log slope of each coordinate."""
        xp, z = namespace(u, self.bend), (u - self.centre) / self.width
        log_slope = self.bend * (near := xp.clip(z, -REACH, REACH))
        bent = self._curve(near) + xp.exp(log_slope) * (z - near)
        return xp.where(self.bend == 0, u, self.centre + self.width * bent), log_slope

    def undo(self, x: Float[AnyArray, "*n p"]) -> Float[AnyArray, "*n p"]:
        xp, bent = namespace(x, self.bend), (x - self.centre) / self.width
        growth = self.bend * (near := xp.clip(bent, self._curve(-REACH), self._curve(REACH)))
        z = xp.log1p(growth) / xp.where(self.bend == 0, 1, self.bend) + (bent - near) / (1 + growth)
        return xp.where(self.bend == 0, x, self.centre + self.width * z)

    def _curve(self, z: AnyArray) -> AnyArray:
        xp = namespace(z, self.bend)
        return xp.expm1(self.bend * z) / xp.where(self.bend == 0, 1, self.bend)
