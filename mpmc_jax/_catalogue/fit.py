"""Refit: the update of M-PMC, and then new components where chains find the mixture wanting."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import Count, Flag, Scalar, diagonal, largest, repeat
from .._mixtures.defensive import DefensiveMixture
from .._mixtures.em import UpdateRule, Weighted, refit as em
from .._proposals.mixture import MixtureProposal
from .._sample.budget import FIT_SHARE, Budget
from .._sample.decisions import Score
from .._sample.missed import CHAINS, TOLERATED_MASS, Chains, Coverage, tilted_chains
from .._sample.pool import TILT
from .._sample.state import Ledger, Round
from .._weights.estimates import tempering_exponent
from .._weights.verdict import EARLIER_LIMIT
from .draws import Drawn
from .state import MOST_ROUNDS, Components, Due, Fit, Member, Sizes, Task

PASSES = 2  # of EM over one round
TEMPERED_ESS = 0.1  # of the rows. Poorer weights are flattened until they have it
SHRINKAGE = 3  # draws for each dimension, and five more, that a component's earlier shape counts as
STEPS = 12  # of each chain
WANTING = math.log(10)  # a log weight, relative to the evidence, at which a place needs a component
NEGLIGIBLE = math.log(1e-4)  # of the evidence: no chain starts at a lighter mode
BIRTH_SHARE = 0.1  # of the mixture's weight, for the new components together
GOOD_EFFICIENCY = 0.5  # ESS for each draw that ends the fit at once. After r rounds, this over 1 + r / 2 does
LEAST_ESS = 100  # for an efficiency to be believed


def refit(budget: Budget, sizes: Sizes, _: None, task: Task, member: Member, drawn: Drawn) -> tuple[Member]:
    before = member.fit
    latest = drawn.as_round(MixtureProposal.defending(before.components.mixture), sizes.round)
    score = latest.score
    fit = before._replace(components=_updated(before.components, latest))
    ledger, fit = _with_births(task, member._replace(ledger=drawn.ledger, fit=fit), latest)

    # Folding has divided the variance of a weight by the number of folds.
    efficiency = 1 / (1 + (sizes.round / score.ess - 1) * (drawn.made / sizes.round))
    is_good = (efficiency > GOOD_EFFICIENCY / (1 + before.rounds / 2)) & (score.ess > LEAST_ESS)
    is_good &= fit.unplaced < TOLERATED_MASS
    is_bolder = _least_evidence(score) > _least_evidence(before.boldest)
    boldest = jax.tree.map(lambda new, old: jnp.where(is_bolder, new, old), score, before.boldest)
    rounds = before.rounds + 1
    goes_on = ~is_good & (score.ess > 0) & can_fit(budget.after(ledger.spent), sizes, rounds)
    due = jnp.where(goes_on, Due.FIT.value, Due.FINISH.value)
    fit = fit._replace(leads=None, rounds=rounds, latest=score, boldest=boldest)
    return (member.changing(due, ledger, **fit._asdict()),)


def can_fit(budget: Budget, sizes: Sizes, rounds: Count) -> Flag:
    """Whether there is room for another round, and for the final draws after it."""
    return (rounds < MOST_ROUNDS) & budget.allows(sizes.round + STEPS * CHAINS + sizes.rows, FIT_SHARE)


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


def _with_births(task: Task, member: Member, latest: Round) -> tuple[Ledger, Fit]:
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
    is_unplaced = shortfall[size : size + len(modes.heights)] > WANTING
    unplaced = jnp.where(is_unplaced, jnp.exp(modes.log_masses - log_evidence), 0).sum()
    starts = largest(shortfall, CHAINS)

    ledger, seed = member.ledger.next_seed()
    first = Chains.at(points[starts], np.ones(CHAINS, bool), responsibilities.argmax(0)[starts])
    chains = tilted_chains(seed, task.problem.target, proposal, coverage, WANTING, first, lambda one: one.step < STEPS)

    births = size // 4
    is_wanting = chains.shortfall > WANTING
    chosen = largest(jnp.where(is_wanting, chains.height, -np.inf), births)
    is_born = is_wanting[chosen]
    factors = components.chol[chains.shapes[chosen]] * chains.widths[chosen, None, None]
    born = Components(is_born * BIRTH_SHARE / jnp.maximum(is_born.sum(), 1), chains.z[chosen], factors)

    own_shares = jnp.where(components.alpha > 0, diagonal(responsibilities[:, :size]), -1)
    places = jnp.where(is_born, largest(-own_shares, births), size)
    joined = jax.tree.map(lambda old, new: old.at[places].set(new.astype(old.dtype), mode="drop"), components, born)
    joined = joined._replace(alpha=joined.alpha / joined.alpha.sum())
    is_newborn = (places[:, None] == np.arange(size)[None]).any(0)
    return ledger.charged(chains.evaluations), member.fit._replace(
        components=joined, is_newborn=is_newborn, unplaced=unplaced
    )
