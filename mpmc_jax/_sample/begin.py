"""The state before any stage has run."""

from typing import Any

import jax
import numpy as np

from .._base.arrays import Points, namespace
from .._base.noise import Seed
from .._base.tiles import pad_rows
from .._mixtures.elliptical import StudentTMixture
from .._mixtures.reshape import heaviest
from .._proposals.base import Proposal, Tractable
from .._proposals.mixture import MixtureProposal
from .._proposals.transformed import Transformed
from .._targets.faults import Faults
from .._targets.modes import Modes
from .._targets.skew import SKEWS_FOLLOWED, Skew
from .capacity import Capacity
from .decisions import LANES, Score
from .pool import POOL_ROUNDS
from .problem import Problem
from .state import Check, Fit, Ledger, Round, Search, State, Warm

TRAIL = 256  # points that are kept of the climbs
PROBE_SHARE = 4  # a round of the check for missed mass is this many times smaller than one of fitting


def new_ledger(problem: Problem, seed: Seed) -> Ledger:
    dtype = float if namespace(seed) is np else problem.dtype
    return Ledger(seed, 0, 0, Faults.none(problem.dim, dtype), np.zeros((0, problem.dim), dtype))


def standard_proposal(mixture: StudentTMixture, defence: tuple[float, float] | None = None) -> Tractable:
    """The defended mixture, behind a skew that is at first the identity."""
    proposal = MixtureProposal.defending(mixture, defence)
    if mixture.dim <= SKEWS_FOLLOWED:
        return proposal
    return Transformed(proposal, Skew.identity(mixture.dim, mixture.mu.dtype))


def begin(problem: Problem, ledger: Ledger, warm: Warm, capacity: Capacity) -> State:
    xp = namespace(ledger.seed)
    p, area = problem.dim, problem.region.mixture()
    proposal: Proposal = warm.proposal if isinstance(warm.proposal, Tractable) else standard_proposal(area)
    base = heaviest(proposal.marginal.base, capacity.components)
    proposal = proposal.marginal.with_base(base)

    leads = first_leads(problem, warm)
    padded_leads = leads if xp is np else pad_rows(leads, max(len(leads), LANES // 2))
    modes = Modes.none(p, 0 if xp is np else capacity.modes, proposal.dtype)
    places = 0 if xp is np else TRAIL
    trail = np.zeros((places, p), proposal.dtype), np.full(places, -np.inf, proposal.dtype)
    search = Search(modes, area, padded_leads, len(leads), trail, top=np.array(-np.inf, proposal.dtype))

    aux = None
    if xp is not np:
        aux = jax.eval_shape(problem.target.point, area.mu[0])[1]
    probe = Round.empty(xp, proposal, p, capacity.round // PROBE_SHARE)
    drawn = Round.empty(xp, proposal, p, capacity.draws, aux)
    state = State(ledger, warm, search, new_fit(xp, proposal.marginal, capacity), Check(probe), drawn)
    return state if xp is np else jax.tree.map(lambda leaf: _as_traced(xp, leaf, proposal.dtype), state)


def new_fit(xp: Any, marginal: Tractable, capacity: Capacity) -> Fit:
    rounds = 0 if xp is np else capacity.rounds
    scores = Score(xp.zeros(rounds, np.int32), *(xp.zeros(rounds, marginal.dtype) for _ in Score._fields[1:]))
    if xp is np:
        return Fit((), scores, ())
    pool = (Round.empty(xp, marginal, marginal.base.dim, capacity.round),) * POOL_ROUNDS
    return Fit(pool, scores, jax.tree.map(lambda leaf: xp.broadcast_to(leaf, (rounds, *leaf.shape)), marginal.base))


def first_leads(problem: Problem, warm: Warm) -> Points:
    """The position, the centres of a warm start, and some of any draws that were given."""
    leads = [problem.region.mixture().mu[:1]]
    if isinstance(warm.proposal, Tractable):
        leads.append(warm.proposal.from_base(warm.proposal.base.mu)[0])
    for draws in (warm.draws, prior_points(problem)):
        if draws is not None:
            leads.append(spread_out(draws, 2 * LANES) if namespace(draws) is np else draws[:LANES])
    return namespace(*leads).concatenate(leads)


def prior_points(problem: Problem) -> Points | None:
    return None if problem.prior is None else problem.space.inverse(problem.prior)[0]


def spread_out(points: Points, count: int) -> Points:
    """Points that are far from one another (Gonzalez 1985), so that a mode with few draws still gets a start."""
    ranks = np.array([np.searchsorted(np.sort(column), column) / len(column) for column in points.T]).T
    spread = np.quantile(points, 0.99, 0) - np.quantile(points, 0.01, 0)
    features = np.hstack([ranks, np.tanh((points - np.median(points, 0)) / np.where(spread > 0, spread, 1))])
    chosen = [0]
    distance = np.full(len(points), np.inf)
    while len(chosen) < count:
        distance = np.minimum(distance, np.sum((features - features[chosen[-1]]) ** 2, 1))
        if distance.max() == 0:
            break
        chosen.append(int(distance.argmax()))
    return points[chosen]


def _as_traced(xp: Any, leaf: Any, dtype: Any) -> Any:
    if isinstance(leaf, bool | int | float):
        return xp.asarray(leaf, {bool: bool, int: np.int32, float: dtype}[type(leaf)])
    return xp.asarray(leaf)
