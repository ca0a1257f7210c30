"""Refit: the update of M-PMC, and then new components where chains find the mixture wanting."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import Count, Flag, Scalar, Vector, diagonal, largest, repeat
from .._mixtures.defensive import DefensiveMixture
from .._mixtures.em import UpdateRule, Weighted, refit as em
from .._proposals.mixture import MixtureProposal
from .._sample.budget import CHECK_SHARE, FIT_SHARE, Budget
from .._sample.check import leniency
from .._sample.decisions import Score
from .._sample.missed import CHAINS, TOLERATED_MASS, Chains, Coverage, tilted_chains
from .._sample.pool import TILT
from .._sample.state import Ledger, Round
from .._targets.modes import Modes
from .._weights.estimates import tempering_exponent
from .._weights.verdict import EARLIER_LIMIT
from .draws import FINAL_FOLDS, Drawn
from .state import MOST_ROUNDS, TILE, Components, Due, Fit, Member, Sizes, Task

PASSES = 2  # of EM over one round
TEMPERED_ESS = 0.1  # of the rows. Poorer weights are flattened until they have it
SHRINKAGE = 3  # draws for each dimension, and five more, that a component's earlier shape counts as
STEPS = 12  # of each chain
GROWTH = 1
THIN = 2
LIFT = 1.0
FORCED = 1.0
WANTING = math.log(10)  # a log weight, relative to the evidence, at which a place needs a component
SWAP_MARGIN = math.log(3)
NEGLIGIBLE = math.log(1e-4)  # of the evidence: no chain starts at a lighter mode
BIRTH_SHARE = 0.1  # of the mixture's weight, for the new components together
GOOD_EFFICIENCY = 0.5  # ESS for each draw that ends the fit at once. After r rounds, this over 1 + r / 2 does
LEAST_ESS = 100  # for an efficiency to be believed


def refit(budget: Budget, sizes: Sizes, _: None, task: Task, member: Member, drawn: Drawn) -> tuple[Member]:
    before = member.fit
    latest = drawn.as_round(MixtureProposal.defending(before.components.mixture), sizes.round)
    score = latest.score
    # Folding has divided the variance of a weight by the number of folds.
    efficiency = 1 / (1 + (sizes.round / score.ess - 1) * (drawn.made / sizes.round))
    final_draws = jnp.minimum(budget.target_ess / efficiency, FINAL_FOLDS * sizes.rows)
    fit = before._replace(components=_updated(before.components, latest))
    ledger, fit = _with_births(budget, task, member._replace(ledger=drawn.ledger, fit=fit), latest, final_draws)

    efficiency = jnp.minimum(efficiency, sizes.round / fit.least_draws)
    is_good = (efficiency > GOOD_EFFICIENCY / (1 + before.rounds / 2)) & (score.ess > LEAST_ESS)
    is_bolder = _least_evidence(score) > _least_evidence(before.boldest)
    boldest = jax.tree.map(lambda new, old: jnp.where(is_bolder, new, old), score, before.boldest)
    rounds = before.rounds + 1
    goes_on = ~is_good & (score.ess > 0) & can_fit(budget.after(ledger.spent), sizes, rounds)
    due = jnp.where(goes_on, Due.FIT.value, Due.FINISH.value)
    fit = fit._replace(leads=None, repairs=None, rounds=rounds, latest=score, boldest=boldest)
    return (member.changing(due, ledger, **fit._asdict()),)


def can_fit(budget: Budget, sizes: Sizes, rounds: Count) -> Flag:
    """Whether there is room for another round, and for the final draws after it."""
    return (rounds < MOST_ROUNDS) & budget.allows(sizes.round + STEPS * CHAINS + sizes.rows, FIT_SHARE)


def unseen_from(draws: Scalar) -> Scalar:
    """The log weight at which the tolerated mass would get no more than one of these draws."""
    return jnp.maximum(WANTING, jnp.log(TOLERATED_MASS * draws))


def _least_draws(log_shares: Vector, shortfall: Vector, tolerance: float) -> Scalar:
    """That leave only the tolerated mass in modes that get none. A share s with weights w gets s / w of them."""
    draws = np.append(0, TILE * 2 ** np.arange(0, 12, 0.5)).astype(shortfall.dtype)
    log_missed = log_shares[None] - draws[:, None] * jnp.exp(log_shares - shortfall)[None]
    missed = jnp.where(shortfall[None] > WANTING, jnp.exp(log_missed), 0).sum(1)
    return jnp.where(missed < tolerance * TOLERATED_MASS, draws, np.inf).min()


def _least_evidence(score: Score) -> Scalar:
    return score.log_evidence - EARLIER_LIMIT * score.log_evidence_se


def _updated(components: Components, latest: Round) -> Components:
    """Rao-Blackwellised, tilted and shrunk as in `sample`, but on one round, and with nu fixed."""
    log_evidence = latest.score.log_evidence
    exponent = tempering_exponent(latest.log_weights, TEMPERED_ESS)
    log_weights = exponent * (latest.log_weights - log_evidence)
    u = jnp.where(jnp.isfinite(log_weights)[:, None], latest.u, components.mu[:1])
    draws = Weighted(u, log_weights, None, latest.log_target - log_evidence)
    rule = UpdateRule(shrinkage=np.array(SHRINKAGE * u.shape[1] + 5, u.dtype), tilt=exponent * TILT)

    def one_pass(components: Components) -> Components:
        return Components.of(em(DefensiveMixture(components.mixture), draws, rule))

    return repeat(jnp, PASSES, one_pass, components)


def _with_births(budget: Budget, task: Task, member: Member, latest: Round, final_draws: Scalar) -> tuple[Ledger, Fit]:
    """Short chains seek high weights, from the modes and draws that the mixture covers worst.

    The highest of those that find any become components, in place of those that the rest cover best.
    """
    components = member.fit.components
    size = len(components.alpha)
    modes, log_evidence = member.search.modes, latest.score.log_evidence
    proposal = MixtureProposal.defending(components.mixture)
    coverage = Coverage(proposal.prepared(), log_evidence, None, None, None)

    heaviest = largest(latest.log_weights, CHAINS)
    at_modes = modes.points, jnp.where(modes.log_masses > log_evidence + NEGLIGIBLE, modes.heights, -np.inf)
    at_centres = components.mu, np.full(size, -np.inf, components.mu.dtype)
    at_draws = latest.u[heaviest], latest.log_target[heaviest]
    points, heights = map(jnp.concatenate, zip(at_centres, at_modes, member.fit.leads, at_draws, strict=True))
    log_q, responsibilities = coverage.proposal.assess(points)
    responsibilities = responsibilities[:size]
    shortfall = jnp.where(heights > -np.inf, heights - log_q - log_evidence, -np.inf)
    starts = largest(shortfall, CHAINS)

    ledger, seed = member.ledger.next_seed()
    first = Chains.at(points[starts], np.ones(CHAINS, bool), responsibilities.argmax(0)[starts])
    steps = (
        budget.after(ledger.spent).allowance(CHAINS * STEPS * (1 + GROWTH * member.fit.rounds), CHECK_SHARE) // CHAINS
    )
    chains = tilted_chains(
        seed, task.problem.target, proposal, coverage, unseen_from(final_draws), first, lambda one: one.step < steps
    )

    births = min(size // 4, 4)
    chosen = largest(jnp.where(chains.shortfall > WANTING, chains.height, -np.inf), births)
    factors = components.chol[chains.shapes[chosen]] * chains.widths[chosen, None, None] ** min(
        THIN / points.shape[1], 1
    )
    # A place adds its mass times its weights to the weights' second moment. A swap must lower that.
    found = Modes(chains.z[chosen], chains.log_target[chosen], factors, None)
    gains = found.log_masses - log_evidence + chains.shortfall[chosen]
    log_masses = jnp.concatenate([modes.log_masses, found.log_masses + LIFT * found.points.shape[1] / 2])
    at_places = jnp.concatenate([shortfall[size : size + len(modes.heights)], chains.shortfall[chosen]])
    least_draws = _least_draws(log_masses - log_evidence, at_places, leniency(budget.target_ess))
    own_shares = jnp.minimum(diagonal(responsibilities[:, :size]), 1)
    losses = jnp.log(components.alpha * own_shares / (1 - own_shares))
    places = largest(-losses, births)
    is_born = (chains.shortfall[chosen] > WANTING) & (gains > losses[places] + SWAP_MARGIN)
    is_born |= chains.shortfall[chosen] > unseen_from(final_draws) + FORCED
    places = jnp.where(is_born, places, size)
    born = Components(is_born * BIRTH_SHARE / jnp.maximum(is_born.sum(), 1), chains.z[chosen], factors)
    joined = jax.tree.map(lambda old, new: old.at[places].set(new.astype(old.dtype), mode="drop"), components, born)
    joined = joined._replace(alpha=joined.alpha / joined.alpha.sum())
    is_newborn = (places[:, None] == np.arange(size)[None]).any(0)
    return ledger.charged(chains.evaluations), member.fit._replace(
        components=joined, is_newborn=is_newborn, least_draws=least_draws
    )
