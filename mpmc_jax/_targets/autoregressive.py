"""A map that bends a Gaussian along ridges and funnels: each coordinate is shifted and stretched by earlier ones."""

import numpy as np
from jaxtyping import Float, Int

from .._base.arrays import AnyArray, Points, Vector, matmul, namespace, overwritten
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
        t = xp.zeros((p, len(z)), z.dtype)
        held = xp.ones((p + 1, len(z)), z.dtype)
        log_jacobian = xp.log(self.width).sum()
        for j in range(p):
            (shift,), (log_sd,) = self._conditional(slice(j, j + 1), t, held)
            t = overwritten(t, j, shift + z[:, j] * xp.exp(log_sd))
            held = overwritten(held, j, xp.minimum(xp.maximum(t[j], self.low[j]), self.high[j]))
            log_jacobian = log_jacobian + log_sd
        x = self.centre[:, None] + self.width[:, None] * t
        return x[xp.argsort(self.order)].T, log_jacobian

    def inverse(self, x: Points) -> tuple[Points, Vector]:
        xp = namespace(x, self.centre)
        t = (x.T[self.order] - self.centre[:, None]) / self.width[:, None]
        held = xp.concatenate([xp.clip(t, self.low[:, None], self.high[:, None]), xp.ones_like(t[:1])])
        shift, log_sd = self._conditional(slice(None), t, held)
        return ((t - shift) * xp.exp(-log_sd)).T, log_sd.sum(0) + xp.log(self.width).sum()

    def bending(self, x: Points) -> Points:
        """The coordinates, each scaled by how far it takes the map from being linear. On the host."""
        p = len(self.order)
        t = (x[:, self.order] - self.centre) / self.width
        # A shift counts in the sds of the coordinate that it moves.
        log_sd = (self.stretch * (self.terms == p).all(2)).sum(1)
        sizes = np.abs(self.shift) * np.exp(-log_sd)[:, None] + np.abs(self.stretch)
        strengths = np.bincount(self.terms.ravel(), np.repeat(sizes.ravel(), 3), p + 1)[:p]
        return t * np.sqrt(strengths)

    def _conditional(
        self, rows: slice, t: Float[AnyArray, "p n"], held: Float[AnyArray, "p+1 n"]
    ) -> tuple[Float[AnyArray, "rows n"], Float[AnyArray, "rows n"]]:
        """The shift and the log sd of these coordinates."""
        terms = self.terms[rows]
        features = held[terms[:, :, 0]] * held[terms[:, :, 1]] * held[terms[:, :, 2]]
        shift = matmul(self.linear[rows], t) + matmul(self.shift[rows, None], features)[:, 0]
        return shift, matmul(self.stretch[rows, None], features)[:, 0]
