"""Regions that a frozen proposal all but ignores, and how much they hold.

Markov chains, drawn towards large weights, find them. A second mixture, adapted to those regions alone, then measures
their mass by importance sampling.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._base.arrays import AnyArray, Count, Flag, Mask, Points, Scalar, Vector, largest, matmul, namespace
from .._base.capacity import extent, first_rows, negated, ranks, take_rows, update_if, update_while, where_true
from .._base.noise import Noise, Seed, fold_in
from .._mixtures.elliptical import StudentTMixture
from .._mixtures.products import colour
from .._mixtures.reshape import light_nu, num_live, owners, student_t
from .._proposals.base import Proposal, Tractable
from .._targets.target import Target
from .._weights.estimates import normalised
from .begin import PROBE_SHARE
from .budget import CHECK_SHARE, EM_COST, Budget
from .capacity import Capacity
from .grow import MINOR_MODE
from .pool import Pooled, has_weight, pushed
from .problem import Problem
from .state import Ledger, Round, State
from .weigh import drawn_further

TOLERATED_MASS = 0.005  # half the standard error of log Z at the default ESS
TOLERATED_VARIANCE = 0.05  # of any coordinate: far out, a mass that log Z would not notice can still move an sd
CHAINS = 32  # or twice as many, where they are long
STEP_RANGE = (16, 1200)  # of a chain: the cost of the check on an easy target, and the most
FEWEST_STEPS = 4  # with fewer, no check counts as made
LEAST_CHECK = 2 * CHAINS * FEWEST_STEPS  # evaluations: the chains, and as many for a probe
CHAIN_TILT = 1.5  # above one, a chain prefers what is missed to what is merely probable
PROBE_COMPONENTS = 16  # that a probe starts with, unless the mixture itself has more
PROBE_ROUNDS = 8  # unadapted, a probe sees only the mouth of a ridge
_PROBE_POOL = 3  # rounds
_BLOCK = 16  # steps whose moves the host draws at once
_ACCEPTANCE = 0.3  # near the best rate for a random walk in any dimension
_STRIDE = 2.38  # sds over the root of the dimension (Gelman, Roberts and Gilks 1996)


class Coverage(NamedTuple):
    """The frozen proposal, and the posterior as its own draws see it."""

    proposal: Tractable
    log_evidence: Scalar
    mean: Float[AnyArray, "p"]
    variance: Float[AnyArray, "p"]
    tolerance: Scalar  # as a multiple of the usual

    @classmethod
    def of(cls, proposal: Tractable, drawn: Round, log_evidence: Scalar, tolerance: Scalar) -> "Coverage":
        weights = normalised(drawn.log_weights)
        u = namespace(weights).where(weights[:, None] > 0, drawn.u, 0)
        mean = matmul(weights, u)
        variance = matmul(weights, (u - mean[None]) ** 2)
        return cls(proposal.prepared(), log_evidence, mean, variance, tolerance)

    def shortfall(self, u: Points, log_target: Vector) -> Vector:
        """Log weights under the frozen proposal, relative to the evidence."""
        return self._relative(log_target - self.proposal.log_prob(u))

    def shortfall_in_base(self, z: Points, log_target: Vector) -> Vector:
        """The same, for points and a density in the coordinates of the proposal's base."""
        return self._relative(log_target - self.proposal.log_prob_in_base(z))

    def _relative(self, log_weights: Vector) -> Vector:
        xp = namespace(log_weights)
        log_weights = log_weights - self.log_evidence
        return xp.where(xp.isnan(log_weights), -np.inf, log_weights)

    def masses(self, probe: Round, shortfall: Vector, threshold: Scalar) -> Vector:
        """Each draw's share of the evidence, or zero unless its shortfall exceeds the threshold."""
        xp = namespace(shortfall)
        shares = xp.exp(xp.minimum(probe.log_weights - self.log_evidence, 50)) / xp.maximum(probe.count, 1)
        return xp.where(shortfall > threshold, shares, 0)

    def harm(self, probe: Round, masses: Vector) -> Scalar:
        """What these masses add to log Z or to a variance, as a multiple of what is tolerated."""
        xp = namespace(masses)
        squares = xp.where(masses[:, None] > 0, (probe.u - self.mean[None]) ** 2, 0)
        # However far off it is, a mass that is too small for the mixture to keep is no harm.
        variance = matmul(masses, xp.minimum(squares / self.variance[None], TOLERATED_VARIANCE / MINOR_MODE)).max()
        return xp.fmax(masses.sum() / TOLERATED_MASS, variance / TOLERATED_VARIANCE) / self.tolerance


class Chains(NamedTuple):
    z: Points  # in the coordinates of the mixture
    real: Mask
    shapes: Int[AnyArray, "n"]  # the component whose shape each one's steps have
    widths: Vector  # relative to it
    log_target: Vector
    height: Vector  # of the tilted density
    shortfall: Vector
    step: Count
    evaluations: Count

    @classmethod
    def at(cls, z: Points, real: Mask, shapes: Int[AnyArray, "n"]) -> "Chains":
        xp = namespace(z)
        nothing = xp.full(len(z), -np.inf, z.dtype)
        zero = np.int32(0)
        return cls(z, real, shapes.astype(np.int32), xp.ones_like(nothing), nothing, nothing, nothing, zero, zero)


def run_chains(
    problem: Problem,
    state: State,
    latest: Round,
    leads: tuple[Points, Vector],
    coverage: Coverage,
    threshold: Scalar,
    steps: Count,
    budget: Budget,
) -> tuple[Ledger, Chains]:
    """As many steps in all as the budget allows, from the places where the proposal is most in doubt."""
    xp = namespace(latest.u)
    are_long = steps > 4 * STEP_RANGE[0]
    count = xp.where(are_long, 2 * CHAINS, CHAINS)
    steps = xp.where(are_long, steps // 2, steps)
    ledger, seed = state.ledger.next_seed()
    z = _starts(state, latest, leads, coverage, threshold, count, fold_in(seed, 0))

    def going(chains: Chains) -> Flag:
        return (chains.step < steps) & (budget.after(ledger.spent + chains.evaluations).sure_of(count) == count)

    first = Chains.at(z, first_rows(xp, count, 2 * CHAINS), owners(state.proposal.marginal.base, z))
    chains = tilted_chains(fold_in(seed, 1), problem.target, state.proposal, coverage, threshold, first, going)
    return ledger.charged(chains.evaluations), chains


def tilted_chains(
    seed: Seed,
    target: Target,
    proposal: Proposal,
    coverage: Coverage,
    threshold: Scalar,
    first: Chains,
    going: Callable[[Chains], Flag],
) -> Chains:
    """Random-walk Metropolis on π(x) · w(x)^CHAIN_TILT, with the weight w between 1 and ten times the threshold."""
    z, real, shapes = first.z, first.real, first.shapes
    xp = namespace(z)
    marginal = coverage.proposal
    mixture = proposal.marginal.base
    p = mixture.dim

    def numbers(steps: Int[AnyArray, "*steps"]) -> AnyArray:
        return (2 * CHAINS * xp.reshape(steps, (-1, 1)) + xp.arange(len(z))[None]).ravel().astype(np.uint32)

    def proposed(steps: Int[AnyArray, "k"]) -> tuple[Float[AnyArray, "k n p"], Float[AnyArray, "k n"]]:
        """For each step and chain, a move in the shape of its component and a standard exponential."""
        normals = Noise(seed, numbers(steps), z.dtype).normal(p + 2)
        moves = colour(0 * mixture.mu, mixture.chol, normals[:, :p], xp.tile(shapes, len(steps))).T
        exponentials = (normals[:, p] ** 2 + normals[:, p + 1] ** 2) / 2
        return moves.reshape(len(steps), len(z), p), exponentials.reshape(len(steps), len(z))

    @functools.lru_cache(maxsize=1)
    def block(number: int) -> tuple:
        return proposed(number * _BLOCK + np.arange(_BLOCK))

    def advance(chains: Chains) -> Chains:
        if xp is np:
            move, exponential = take_rows(block(int(chains.step) // _BLOCK), chains.step % _BLOCK)
        else:
            (move,), (exponential,) = proposed(chains.step[None])
        stride = _STRIDE / math.sqrt(p) * chains.widths * (chains.step > 0)  # the first step only weighs the starts
        trial = chains.z + stride[:, None] * move
        u, log_jacobian = marginal.from_base(trial)
        log_target, evaluations = proposal.estimate_marginal(
            target, u, Noise(seed, numbers(chains.step), z.dtype), real
        )
        log_target = xp.where(xp.isnan(log_target), -np.inf, log_target)
        shortfall = coverage.shortfall_in_base(trial, log_target + log_jacobian)
        height = log_target + log_jacobian + CHAIN_TILT * xp.clip(shortfall, 0, threshold + math.log(10))
        moved = height - chains.height > -exponential
        return chains._replace(
            z=xp.where(moved[:, None], trial, chains.z),
            widths=chains.widths * xp.exp(0.2 * (moved - _ACCEPTANCE)),
            log_target=xp.where(moved, log_target, chains.log_target),
            height=xp.where(moved, height, chains.height),
            shortfall=xp.where(moved, shortfall, chains.shortfall),
            step=chains.step + 1,
            evaluations=chains.evaluations + evaluations,
        )

    return update_while(xp, going, advance, first)


def _starts(
    state: State,
    latest: Round,
    leads: tuple[Points, Vector],
    coverage: Coverage,
    threshold: Scalar,
    count: Count,
    seed: Seed,
) -> Points:
    """A third at the components, since a minor one may be at the mouth of a long ridge. The rest at large weights."""
    xp = namespace(latest.u)
    marginal = state.proposal.marginal
    live = marginal.base.alpha > 0
    shuffled = xp.argsort(xp.where(live, Noise(seed, ranks(live), latest.u.dtype).uniform(1)[:, 0], 2))
    heaviest = latest.u[largest(latest.log_weights, min(2 * CHAINS, len(latest.u)))]
    trail, heights = (xp.concatenate(parts) for parts in zip(leads, state.search.trail, strict=True))
    is_missed = coverage.shortfall(trail, heights) > threshold
    passed = trail[where_true(is_missed, CHAINS)[0]]
    others = marginal.to_base(xp.concatenate([passed, heaviest]))[0]

    places = xp.arange(extent(xp, count, 2 * CHAINS))
    at_centres = xp.minimum(live.sum(), count // 3)
    on_trail = xp.minimum(is_missed.sum(), count // 2)
    turn = places - at_centres
    rows = xp.where(turn < on_trail, turn, len(passed) + (turn - on_trail) % xp.minimum(len(heaviest), latest.count))
    centres = marginal.base.mu[shuffled[places % len(shuffled)]]
    return xp.where((turn < 0)[:, None], centres, others[xp.maximum(rows, 0)])


def at_chains(mixture: StudentTMixture, chains: Chains, threshold: Scalar, capacity: int) -> StudentTMixture:
    """A component at the end of each chain whose weight is above the threshold, up to a number that a probe can fit."""
    xp = namespace(chains.z)
    found = chains.real & (chains.shortfall > threshold)
    found &= xp.cumsum(found) <= xp.maximum(num_live(mixture), PROBE_COMPONENTS)
    rows, real = where_true(found, capacity)
    factors = take_rows(mixture.chol, chains.shapes[rows]) * chains.widths[rows, None, None]
    return student_t(real.astype(chains.z.dtype), chains.z[rows], factors, light_nu(mixture.dim) / 2)


class _Probing(NamedTuple):
    ledger: Ledger
    proposal: Proposal
    probe: Round
    shortfall: Vector
    pool: tuple[Round, ...]
    harm: Scalar
    rounds: Count
    finished: Flag


def measure(
    problem: Problem,
    state: State,
    coverage: Coverage,
    mixture: StudentTMixture,
    threshold: Scalar,
    size: Count,
    budget: Budget,
    capacity: Capacity,
) -> tuple[Ledger, Round, Vector]:
    """Draws from the regions that the proposal ignores, with their shortfalls. A poor fit only understates them."""
    xp = namespace(mixture.mu)
    rows = len(state.check.probe.u)

    def advance(old: _Probing) -> _Probing:
        empty = Round.empty(xp, old.proposal, problem.dim, rows)
        ledger, probe = drawn_further(problem, old.ledger, empty, size, budget, capacity, CHECK_SHARE)
        probe = probe.of_marginal()._replace(aux=None)
        shortfall = coverage.shortfall(probe.u, probe.log_target)
        harm = coverage.harm(probe, coverage.masses(probe, shortfall, threshold))
        harmless = (harm < 0.02) | (harm < xp.minimum(0.5, 2 * old.harm))  # tiny, or small and no longer growing
        affordable = budget.after(ledger.spent).allowance(size, CHECK_SHARE, EM_COST) >= size
        # Once a repair is called for, a closer look must not use up the room for it.
        has_room = budget.after(ledger.spent).allows((1 + 2 * PROBE_SHARE) * size, CHECK_SHARE)
        finished = harmless | (old.rounds + 1 == PROBE_ROUNDS) | negated(affordable) | ((harm > 1) & negated(has_room))
        # The part of the target that the proposal does not supply, with a soft edge.
        unsupplied = -xp.logaddexp(0, 2 * (threshold - 1 - shortfall))
        part = probe._replace(log_target=probe.log_target + unsupplied, log_weights=probe.log_weights + unsupplied)
        pool = pushed(old.pool, part, _PROBE_POOL)
        ledger, seed = ledger.next_seed()
        proposal = update_if(negated(finished) & has_weight(pool), lambda one: _refitted(one, pool, seed), old.proposal)
        return _Probing(ledger, proposal, probe, shortfall, pool, harm, old.rounds + 1, finished)

    proposal = state.proposal.with_marginal(state.proposal.marginal.with_base(mixture))
    blank = Round.empty(xp, state.proposal.marginal, mixture.dim, rows)
    pool = () if xp is np else (blank,) * (_PROBE_POOL)
    nothing = xp.zeros((), mixture.mu.dtype)
    first = _Probing(
        state.ledger, proposal, blank, blank.log_target, pool, nothing, np.int32(0), num_live(mixture) == 0
    )
    last = update_while(xp, lambda probing: negated(probing.finished), advance, first)
    return last.ledger, last.probe, last.shortfall


def _refitted(proposal: Proposal, pool: tuple[Round, ...], seed: Seed) -> Proposal:
    """Behind the same changes of variables, so that its components can join the frozen proposal's."""
    marginal = proposal.marginal
    draws, rule = Pooled.of(pool).thinned(seed).for_em()
    return proposal.with_marginal(marginal.refit_base(draws, rule))
