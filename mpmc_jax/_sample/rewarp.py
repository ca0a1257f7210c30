"""Choose the warp that a mixture lies behind, and carry mixtures and modes from one side of it to the other."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Int

from .._base.arrays import Points, Vector
from .._base.factors import triangular
from .._base.modules import replace
from .._mixtures.defensive import DefensiveMixture
from .._mixtures.elliptical import StudentTMixture
from .._mixtures.em import Weighted, refit
from .._mixtures.reshape import light_nu, moved, student_t
from .._targets.modes import Modes
from .._targets.warp import Warp
from .._weights.estimates import normalised
from .autoregressive_fit import exact_shear, num_plain_terms
from .decisions import SURPRISE, TRUSTED_ESS, Score, shear_may_show
from .engine import Engine
from .pool import EM_PASSES, Pooled, fitted, grown, update_rule
from .round import Round
from .straighten import find_skew

WIDEST_SHEAR = 32  # dimensions: the terms to choose from grow as their square, and the time as their cube
DRAWS_PER_TERM = 4  # effective ones, to which the weights are flattened for a shear
_FEWEST_DRAWS = 200
_IMAGE_DRAWS = 2000
_IMAGE_POINTS = 8  # for each dimension
_IMAGE_SPLITS = 6  # of the reported mixture


def refitted(engine: Engine, mixture: StudentTMixture, warp: Warp, draws: Pooled) -> tuple[StudentTMixture, Warp]:
    """After EM, and behind another skew if the draws call for one."""
    unsheared = Warp(warp.shear).undo(draws.u)[0]
    if skew := find_skew(unsheared, normalised(draws.log_weights), warp.skew):
        old, warp = warp.skew or replace(skew, bend=0 * skew.bend), Warp(warp.shear, skew)
        mixture = moved(mixture, lambda z: skew.undo(old.apply(z)[0]))
    return fitted(engine, mixture, warp, draws), warp


def sheared(
    engine: Engine, scores: Sequence[Score], pool: Pooled, u: Points, log_target: Vector
) -> tuple[StudentTMixture, Warp] | None:
    """One component behind a shear, if that explains the pool's values and leaves no surprise among these points.

    A shear is trusted beyond the draws that it was fitted to. One that is only roughly right would hide mass there.
    """
    p, wanted = engine.dim, DRAWS_PER_TERM * num_plain_terms(engine.dim) + _FEWEST_DRAWS
    if not 1 < p <= WIDEST_SHEAR or len(pool.u) < wanted or not shear_may_show(scores, wanted):
        return None
    seen = pool.thinned(engine.rng(), min(wanted / len(pool.u), 1 / 2), 3 * wanted)
    if (shear := exact_shear(seen.u, seen.log_target, seen.weights)) is None:
        return None
    standard, warp = student_t(1, np.zeros((1, p)), np.eye(p), light_nu(p)), Warp(shear)
    typical = np.median(seen.log_target - engine.log_prob(standard, warp, seen.u))
    return (standard, warp) if np.all(log_target - engine.log_prob(standard, warp, u) < typical + SURPRISE) else None


def at_modes(modes: Modes, which: Int[np.ndarray, "k"], alpha: Any) -> StudentTMixture:
    return student_t(alpha, modes.points[which], modes.factors[which], light_nu(modes.points.shape[1]))


def behind(warp: Warp, modes: Modes) -> Modes:
    """The modes in the mixture's coordinates, with the warp taken as linear across each."""
    if not len(modes.heights) or warp.is_identity:
        return modes
    (points, log_jacobian), step = warp.undo(modes.points), 1e-3
    nearby = warp.undo((modes.points[:, None] + step * modes.factors.mT).reshape(-1, points.shape[1]))[0]
    factors = triangular((nearby.reshape(modes.factors.shape) - points[:, None]).mT / step)
    return Modes(points, modes.heights + log_jacobian, factors, modes.visits)


def image(mixture: StudentTMixture, warp: Warp) -> StudentTMixture:
    """About its image in the target's coordinates, component by component."""
    if (skew := warp.skew) is not None:
        mixture = moved(mixture, lambda z: skew.apply(z)[0])
    if warp.shear is None:
        return mixture
    noise = np.random.default_rng(0).normal(size=(_IMAGE_POINTS * (mixture.dim + 4), mixture.dim))
    z = mixture.mu[:, None] + np.concatenate([noise, -noise]) @ mixture.chol.mT
    u = warp.shear.apply(z.reshape(-1, mixture.dim))[0].reshape(z.shape)
    return replace(mixture, mu=u.mean(1), chol=triangular((u - u.mean(1)[:, None]).mT / u.shape[1] ** 0.5))


def reported(mixture: StudentTMixture, warp: Warp, drawn: Round) -> StudentTMixture:
    """A mixture that needs no warp, for users. The image of a sheared component is curved, and takes several."""
    mixture = image(mixture, warp)
    if warp.shear is None or drawn.score.ess < TRUSTED_ESS:
        return mixture
    rng, u, rule = np.random.default_rng(0), drawn.evenly(_IMAGE_DRAWS), update_rule(mixture.dim, EM_PASSES)
    for _ in range(_IMAGE_SPLITS):
        mixture = grown(mixture, u, np.full(len(u), 1 / len(u)), rng)
        mixture = student_t(*jax.tree.leaves(refit(DefensiveMixture(mixture), Weighted(u, np.zeros(len(u))), rule)))
    return mixture
