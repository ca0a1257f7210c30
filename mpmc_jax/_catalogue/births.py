"""New components, where short chains find the mixture wanting. They also serve as the probe for missed mass."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import Scalar, Vector, diagonal, largest
from .._proposals.mixture import MixtureProposal
from .._sample.budget import CHECK_SHARE, Budget
from .._sample.check import leniency
from .._sample.missed import CHAINS, TOLERATED_MASS, Chains, Coverage, tilted_chains
from .._sample.state import Ledger, Round
from .._targets.modes import Modes
from .state import TILE, Components, Fit, Member, Task

STEPS = 12  # of each chain, and as many more for each earlier round: a harder target has more places to hide mass
WANTING = math.log(10)  # a log weight, relative to the evidence, at which a place needs a component
NEGLIGIBLE = math.log(1e-4)  # of the evidence: no chain starts at a lighter mode
MOST_BIRTHS = 4
BIRTH_SHARE = 0.1  # of the mixture's weight, for the new components together
MARGIN = 1.0  # nats, by which a place must pass a test in order to displace a live component
THIN_DIRECTIONS = 2  # a chain's steps shrink for the sake of about so many, and say little of the volume in the rest
_DRAWS = np.append(0, TILE * 2 ** np.arange(0, 12, 0.5))


def unseen_from(draws: Scalar) -> Scalar:
    """The log weight at which the tolerated mass would get no more than one of these draws."""
    return jnp.maximum(WANTING, jnp.log(TOLERATED_MASS * draws))


def with_births(budget: Budget, task: Task, member: Member, latest: Round, final_draws: Scalar) -> tuple[Ledger, Fit]:
    """The chains seek high weights, from the modes, climbs and draws that the mixture covers worst."""
    components, modes = member.fit.components, member.search.modes
    size, p = components.mu.shape
    log_evidence = latest.score.log_evidence
    proposal = MixtureProposal.defending(components.mixture)
    prepared = proposal.prepared()
    coverage = Coverage(prepared, log_evidence, None, None, None)

    # All in one call, since each would be compiled apart.
    heaviest = largest(latest.log_weights, CHAINS)
    at_centres = components.mu, np.full(size, -np.inf, components.mu.dtype)
    at_modes = modes.points, jnp.where(modes.log_masses > log_evidence + NEGLIGIBLE, modes.heights, -np.inf)
    at_draws = latest.u[heaviest], latest.log_target[heaviest]
    points, heights = map(
        jnp.concatenate, zip(at_centres, at_modes, member.search.trail, member.fit.leads, at_draws, strict=True)
    )
    log_q, responsibilities = prepared.assess(points)
    shortfall = jnp.where(heights > -np.inf, heights - log_q - log_evidence, -np.inf)
    starts = largest(shortfall, CHAINS)

    ledger, seed = member.ledger.next_seed()
    threshold = unseen_from(final_draws)
    evaluations = budget.after(ledger.spent).allowance(CHAINS * STEPS * (1 + member.fit.rounds), CHECK_SHARE)
    first = Chains.at(points[starts], np.ones(CHAINS, bool), responsibilities[:size].argmax(0)[starts])
    chains = tilted_chains(
        seed, task.problem.target, proposal, coverage, threshold, first, lambda now: now.step < evaluations // CHAINS
    )

    chosen = largest(jnp.where(chains.shortfall > WANTING, chains.height, -np.inf), min(size // 4, MOST_BIRTHS))
    widths = chains.widths[chosen] ** min(THIN_DIRECTIONS / p, 1)
    factors = components.chol[chains.shapes[chosen]] * widths[:, None, None]
    found = Modes(chains.z[chosen], chains.log_target[chosen], factors, None)
    fit = _joined(
        member.fit, found, chains.shortfall[chosen], diagonal(responsibilities[:size, :size]), log_evidence, threshold
    )

    # A chain stands about p / 2 below the top of its place.
    log_shares = jnp.concatenate([modes.log_masses, found.log_masses + p / 2]) - log_evidence
    shortfall = jnp.concatenate([shortfall[size : size + len(modes.heights)], chains.shortfall[chosen]])
    least_draws = _least_draws(log_shares, shortfall, leniency(budget.target_ess))
    return ledger.charged(chains.evaluations), fit._replace(least_draws=least_draws)


def _joined(
    fit: Fit, found: Modes, shortfall: Vector, own_shares: Vector, log_evidence: Scalar, threshold: Scalar
) -> Fit:
    """In empty places, or in those of the components that are worth least.

    What is not covered adds its mass times its weights to the weights' second moment, and a swap must lower that. A
    place that no final draw would reach gets a component in any case, so that its mass is measured.
    """
    components = fit.components
    size = len(components.alpha)
    own_shares = jnp.minimum(own_shares, 1)  # of the density at each one's centre
    losses = jnp.log(components.alpha * own_shares / (1 - own_shares))
    gains = found.log_masses - log_evidence + shortfall
    slots = largest(-losses, len(shortfall))
    is_born = ((shortfall > WANTING) & (gains > losses[slots] + MARGIN)) | (shortfall > threshold + MARGIN)
    slots = jnp.where(is_born, slots, size)

    born = Components(is_born * BIRTH_SHARE / jnp.maximum(is_born.sum(), 1), found.points, found.factors)
    joined = jax.tree.map(lambda old, new: old.at[slots].set(new.astype(old.dtype), mode="drop"), components, born)
    is_newborn = (slots[:, None] == np.arange(size)[None]).any(0)
    return fit._replace(components=joined._replace(alpha=joined.alpha / joined.alpha.sum()), is_newborn=is_newborn)


def _least_draws(log_shares: Vector, shortfall: Vector, tolerance: float) -> Scalar:
    """That leave only the tolerated mass in places that get none. A share s with weights w gets s / w of them."""
    draws = _DRAWS.astype(shortfall.dtype)
    log_missed = log_shares[None] - draws[:, None] * jnp.exp(log_shares - shortfall)[None]
    missed = jnp.where(shortfall[None] > WANTING, jnp.exp(log_missed), 0).sum(1)
    return jnp.where(missed < tolerance * TOLERATED_MASS, draws, np.inf).min()
