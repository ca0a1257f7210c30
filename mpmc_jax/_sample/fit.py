"""Fit: rounds of drawing and EM, with components split, merged and restored between them."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._base.modules import replace
from .._base.tiles import concatenate
from .._mixtures.defensive import DefensiveMixture
from .._mixtures.elliptical import StudentTMixture
from .._mixtures.em import Weighted
from .._mixtures.merge import match_moments
from .._mixtures.reshape import at_most, join, light_nu, student_t, take
from .._targets.modes import NEGLIGIBLE, Modes
from .._targets.warp import Warp
from .._weights.estimates import normalised
from .budget import CHECK_SHARE, Budget
from .decisions import MAX_COMPONENTS, MISSHAPEN, TRUSTED_ESS, Score, fit_is_good_enough, round_size
from .engine import Engine
from .find import Search
from .patch import patched
from .pool import EM_PASSES, TEMPERING, grown, pooled, update_rule
from .rewarp import at_modes, behind, image, refitted, sheared
from .round import Round
from .start import Start

POOL_ROUNDS = 5  # that EM sees at once: a single round has too few draws in the tails
# The weight and nu of the defensive component. It bounds the weights of any target with lighter tails.
DEFENCE = (0.1, 3.0)
SCALES_DEFENCE = (0.15, 1.0)  # for scales, whose logs can have a faint shelf many sds below their mode
EVEN_SHARE = 0.4  # of a large mixture's draws are shared equally, so that minor components can learn and grow
LOST = 20  # the weight, relative to the evidence, at a mode that the mixture has left
WIDE_COMPONENTS = 4
MINOR_MODE = 1e-4  # of the evidence: a mode below this is not put back when the mixture leaves it


class Fit(NamedTuple):
    mixture: StudentTMixture
    pool: tuple[Round, ...] = ()  # the latest rounds
    scores: tuple[Score, ...] = ()  # of every round
    mixtures: tuple[StudentTMixture, ...] = ()  # that they drew from, as reported
    good_enough: bool = False
    dropped: int = 0
    warp: Warp = Warp()  # that the mixture lies behind

    def next_round(self, budget: Budget) -> int:
        return round_size(
            self.mixture.dim,
            self.mixture.num_components,
            sum(score.draws for score in self.scores),
            budget.max_points,
            budget.max_points < budget.max_evaluations,
        )


def proposal_of(engine: Engine, mixture: StudentTMixture) -> StudentTMixture:
    """What is drawn from."""
    share = EVEN_SHARE * mixture.num_components / (mixture.num_components + 2)
    return defended(mixture, share, *(SCALES_DEFENCE if engine.marginal else DEFENCE)) if mixture.dim else mixture


def defended(mixture: StudentTMixture, share: float, weight: float, nu: float) -> StudentTMixture:
    """The mixture with this share of its weights evened, and one wide heavy-tailed component over it all."""
    evened = replace(mixture, alpha=(1 - share) * mixture.alpha + share / mixture.num_components)
    mean, chol = match_moments(evened.alpha, evened.mu, evened.chol)
    return join(evened, student_t(1, [mean], chol, min(nu, mixture.nu.min())), weight)


def begin_fit(engine: Engine, start: Start, search: Search) -> Fit:
    """From a warm start, or the modes or, with neither, a wide mixture. Modes that a warm start lacks count as lost."""
    if start.warped is not None and not engine.marginal:
        return Fit(start.warped[0], warp=start.warped[1])
    if (start.mixture is not None and not engine.marginal) or search.area is None:
        return Fit(start.mixture or engine.region.mixture(), good_enough=start.mixture is None)
    modes = search.heaviest()[0]
    if not len(masses := modes.log_masses):
        return Fit(_wide_mixture(engine, start, search.area))
    # Laplace's masses are rough, so every mode that might matter gets enough draws to be measured.
    best = np.flatnonzero(masses >= masses.max() + 2 * math.log(NEGLIGIBLE))
    return Fit(at_modes(modes, best, normalised(masses[best])))


def _wide_mixture(engine: Engine, start: Start, area: StudentTMixture) -> StudentTMixture:
    """One that EM can shrink onto a target with no mode, which may lie outside the area or be wider than it."""
    p, (mean, chol) = engine.dim, match_moments(area.alpha, area.mu, area.chol)
    wide = take(area, np.arange(WIDE_COMPONENTS) % area.num_components)
    wide = join(wide, student_t(1, [mean], 3 * chol, light_nu(p) / 2), 0.2)
    wide = replace(wide, mu=wide.mu + (wide.chol @ engine.rng().normal(size=(*wide.mu.shape, 1)))[:, :, 0] / p**0.5)
    if given := [draws for draws in (start.draws, start.prior) if draws is not None]:
        u = engine.region.space.unconstrain(given[0])
        wide = engine.refit(wide, Weighted(u, np.zeros(len(u))), update_rule(p, 3 * EM_PASSES))
    return wide


def fit_round(engine: Engine, fit: Fit, search: Search, size: int) -> tuple[Fit, Round | None]:
    """Draw from the mixture, and improve it. If it is good enough as it is, the final draw begins with this round."""
    whole = engine.draw_whole(proposal_of(engine, fit.mixture), size, CHECK_SHARE, fit.warp)
    drawn, engine.latest_round = engine.reduced(whole)._replace(aux=None), whole
    scores, mixtures = (*fit.scores, drawn.score), (*fit.mixtures, image(fit.mixture, fit.warp))
    fit = fit._replace(pool=(*fit.pool, drawn)[-POOL_ROUNDS:], scores=scores, mixtures=mixtures)
    drawn_so_far, noise = sum(score.draws for score in scores), engine.marginal.noise if engine.marginal else 0
    if not engine.dim or fit_is_good_enough(scores[-1], drawn_so_far, engine.budget.target_ess, noise):
        return fit._replace(good_enough=True), whole
    return _improved(engine, fit, search), None


def mend(engine: Engine, fit: Fit, search: Search, drawn: Round, additions: StudentTMixture) -> Fit:
    """Take the fit up again, with new components where these draws showed it to be thin."""
    additions = at_most(additions, max(fit.mixture.num_components // 2, 4))
    mixture = join(at_most(fit.mixture, MAX_COMPONENTS - additions.num_components), additions, 0.1)
    pool = (*fit.pool, drawn._replace(aux=None))[-POOL_ROUNDS:]
    return _improved(engine, fit._replace(mixture=mixture, pool=pool, good_enough=False), search)


def lost_modes(mixture: StudentTMixture, modes: Modes, log_evidence: float) -> StudentTMixture | None:
    """Components at the modes that may hold some mass, and that the mixture has drifted away from."""
    lost = np.flatnonzero(lost_shares(mixture, modes, log_evidence) > MINOR_MODE)
    return at_modes(modes, lost[: MAX_COMPONENTS // 4], 1) if len(lost) else None


def lost_shares(mixture: StudentTMixture, modes: Modes, log_evidence: float) -> Float[np.ndarray, "K"]:
    """Each mode's share of the evidence, by Laplace's approximation, or zero if the mixture covers it."""
    if not len(modes.heights):
        return modes.heights
    shortfall = modes.heights - DefensiveMixture(mixture).log_prob(modes.points) - log_evidence
    return np.where(shortfall > math.log(LOST), np.exp(modes.log_masses - log_evidence), 0)


def _improved(engine: Engine, fit: Fit, search: Search) -> Fit:
    if (pool := pooled(engine, fit.pool)) is None:
        return fit
    last, modes = fit.scores[-1], search.heaviest()[0]
    misshapen = last.perplexity < MISSHAPEN and not engine.marginal and not search.noisy
    known = concatenate([(pool.u, pool.log_target + pool.log_evidence), *([search.trail] if search.trail else [])])
    if misshapen and search.is_unimodal and (new := sheared(engine, fit.scores, pool, *known)):
        return fit._replace(mixture=new[0], warp=new[1])
    draws = pool.thinned(engine.rng(), TEMPERING)
    mixture, warp = refitted(engine, fit.mixture, fit.warp, draws)
    dropped = fit.dropped + fit.mixture.num_components - mixture.num_components
    mixture = grown(mixture, warp.undo(draws.u)[0], draws.weights, engine.rng())
    if misshapen:
        mixture = patched(engine, mixture, warp, *known, pool.log_evidence)
    if last.ess > TRUSTED_ESS and (lost := lost_modes(mixture, behind(warp, modes), last.log_evidence)) is not None:
        mixture = join(at_most(mixture, MAX_COMPONENTS - lost.num_components), lost, 0.05)
    return fit._replace(mixture=mixture, warp=warp, dropped=dropped)
