"""More components: by splitting those that fit worst, and at modes that the mixture has left."""

import math

import numpy as np
from jaxtyping import Float

from .._base.arrays import AnyArray, Points, Scalar, Vector, namespace
from .._base.modules import replace
from .._mixtures.defensive import DefensiveMixture
from .._mixtures.elliptical import StudentTMixture
from .._mixtures.em import UpdateRule, Weighted, expect
from .._mixtures.reshape import descending_ranks, num_live, split
from .._proposals.base import Tractable
from .._targets.modes import Modes
from .decisions import components_supported
from .start import at_modes

LOST_WEIGHT = 20  # the weight, relative to the evidence, at a mode that the mixture has left
MINOR_MODE = 1e-4  # of the evidence: a mode or a patch below this gets no component


def grown(mixture: StudentTMixture, z: Points, weights: Vector, capacity: int) -> StudentTMixture:
    """Split the components that hold the most of the weights' variance, as far as the draws can support.

    Each is split along the principal axis of its share of that variance (compare Ueda et al. 2000).
    """
    xp = namespace(z)
    p, size = mixture.dim, num_live(mixture)
    room = xp.minimum(components_supported(1 / xp.sum(weights**2), p), capacity) - size
    wanted = xp.minimum(xp.maximum(size // 2, 1), room)
    if xp is np and wanted <= 0:
        return mixture
    log_variance = 2 * xp.log(weights)
    # As Student-t components, they let no far point decide either.
    robust = replace(mixture, nu=xp.full_like(mixture.nu, 4 * p))
    _, (load, moments) = expect(DefensiveMixture(robust), Weighted(z, log_variance), UpdateRule())[0].extras
    chosen = (descending_ranks(load) < wanted) & (load > 0)
    scatter = xp.where(chosen[:, None, None], xp.nan_to_num(moments.second), np.eye(p, dtype=z.dtype))
    directions = xp.linalg.eigh(scatter)[1][:, :, -1]
    return split(mixture, chosen, xp.where(directions.sum(1)[:, None] < 0, -directions, directions), capacity)


def lost_shares(marginal: Tractable, modes: Modes, log_evidence: Scalar) -> Float[AnyArray, "K"]:
    """Each mode's share of the evidence, by Laplace's approximation, or zero if the mixture covers it."""
    xp = namespace(modes.heights)
    if not len(modes.heights):
        return modes.heights
    shortfall = modes.heights - marginal.undefended().log_prob(modes.points) - log_evidence
    return xp.where(shortfall > math.log(LOST_WEIGHT), xp.exp(modes.log_masses - log_evidence), 0)


def lost_modes(marginal: Tractable, modes: Modes, log_evidence: Scalar, capacity: int) -> StudentTMixture:
    """Components, in the base's coordinates, at the heaviest modes that may hold some mass and that it has left."""
    xp = namespace(modes.heights)
    lost = lost_shares(marginal, modes, log_evidence) > MINOR_MODE
    lost &= xp.cumsum(lost) <= max(capacity // 4, 1)
    return marginal.preimage(at_modes(modes, lost.astype(modes.heights.dtype)))
