"""A map that bends a Gaussian along ridges and funnels: each coordinate is shifted and stretched by earlier ones."""

from jaxtyping import Float, Int

from .._base.arrays import AnyArray, Points, Vector, assigned, matmul, namespace
from .bijection import Bijection


class Autoregressive(Bijection):
    """An affine autoregressive flow (Papamakarios, Pavlakou and Murray 2017) with polynomials for its networks.

    In widths from the centre, t[j] = linear[j] · t + shift[j] · f + z[j] exp(stretch[j] · f). Each feature f is a
    product of three earlier coordinates, where the index p stands for a one. In the features, coordinates are held
    between `low` and `high`, so that far from the draws that it was fitted to the map is linear.
    """

    order: Int[AnyArray, "p"]  # of the coordinates. The other fields, and z, are in this order
    centre: Float[AnyArray, "p"]
    width: Float[AnyArray, "p"]
    low: Float[AnyArray, "p"]
    high: Float[AnyArray, "p"]
    linear: Float[AnyArray, "p p"]
    terms: Int[AnyArray, "p T 3"]
    shift: Float[AnyArray, "p T"]
    stretch: Float[AnyArray, "p T"]

    def forward(self, z: Points) -> tuple[Points, Vector]:
        xp = namespace(z, self.centre)
        p = len(self.order)
        t = xp.zeros_like(z.T)
        held = xp.ones((p + 1, len(z)), z.dtype)
        log_jacobian = xp.log(self.width).sum()
        for j in range(p):
            shift, log_sd = self._conditional(j, t, held)
            t = assigned(t, j, shift + z[:, j] * xp.exp(log_sd))
            held = assigned(held, j, xp.clip(t[j], self.low[j], self.high[j]))
            log_jacobian = log_jacobian + log_sd
        x = self.centre[:, None] + self.width[:, None] * t
        return x[xp.argsort(self.order)].T, log_jacobian

    def inverse(self, x: Points) -> tuple[Points, Vector]:
        xp = namespace(x, self.centre)
        t = (x.T[self.order] - self.centre[:, None]) / self.width[:, None]
        held = xp.concatenate([xp.clip(t, self.low[:, None], self.high[:, None]), xp.ones_like(t[:1])])
        shifts, log_sds = zip(*(self._conditional(j, t, held) for j in range(len(t))), strict=True)
        log_sd = xp.stack(log_sds)
        return ((t - xp.stack(shifts)) * xp.exp(-log_sd)).T, log_sd.sum(0) + xp.log(self.width).sum()

    def _conditional(self, j: int, t: Float[AnyArray, "p n"], held: Float[AnyArray, "p+1 n"]) -> tuple[Vector, Vector]:
        features = held[self.terms[j]].prod(1)
        return matmul(self.linear[j], t) + matmul(self.shift[j], features), matmul(self.stretch[j], features)
