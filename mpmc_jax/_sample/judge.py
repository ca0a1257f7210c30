"""Judge: whether the final draws fail a test that a better fit could pass."""

from typing import Any

import numpy as np

from .._base.arrays import Flag, matmul, namespace
from .._base.capacity import also, negated
from .._weights.estimates import normalised
from .._weights.status import Status
from .._weights.verdict import diagnose, saw_more_mass
from .budget import DEFAULT_ESS, Budget
from .capacity import Capacity
from .decisions import draws_wanted
from .draw import FINAL_STEP, next_round
from .problem import Problem
from .state import Round, State, Verdict

UNRESOLVED_SHARE = 1e-3  # of the mass
_GROUPS = 8
_GROUP_LIMIT = 33.0  # chi-square with 7 degrees of freedom exceeds this with probability 3e-5
_HEAVY = 10  # times the mean weight
_DOMINANCE = 0.15  # one draw's share of a variance: about ten standard errors at the default ESS


def awaits_verdict(state: State, budget: Budget, capacity: Capacity) -> Flag:
    """The draws are judged once they are complete, and whenever they double on the way."""
    drawn = state.drawn
    step = FINAL_STEP * next_round(state, budget, capacity)
    is_complete = (draws_wanted(drawn.score, budget.target_ess, step) == 0) | (drawn.count >= capacity.draws)
    is_beyond_repair = state.search.noisy | state.check.crowded
    return (is_complete | (2 * drawn.count >= step)) & negated(is_beyond_repair) & (state.verdict.draws != drawn.count)


def judge(problem: Problem, state: State, budget: Budget, capacity: Capacity) -> State:
    """By the Pareto k of the weights (Vehtari, Simpson, Gelman, Yao and Gabry 2024), and by their consistency."""
    drawn, dtype = state.drawn, problem.dtype
    status = diagnose(drawn.log_weights.astype(dtype), drawn.log_target.astype(dtype), num_draws=drawn.count)["status"]
    is_sound = ((status == Status.OK.value) | (status == Status.LOW_ESS.value)) & negated(is_singular(state))
    at_fault = (status == Status.HEAVY_TAILS.value) | also(is_sound, lambda: batches_disagree(state, budget))
    falls_short = (drawn.count >= capacity.draws) & (drawn.score.ess < budget.target_ess)
    return state._replace(verdict=Verdict(drawn.count, at_fault | falls_short))


def is_worth_discarding(state: State, budget: Budget, capacity: Capacity) -> Flag:
    """To discard draws for their outliers biases log Z low, so they are diluted while that is the cheaper cure."""
    drawn = state.drawn
    needed = namespace(drawn.log_weights).maximum(drawn.score.cost(budget.target_ess) - drawn.count, drawn.count)
    has_room = also(drawn.count + needed <= capacity.draws, lambda: budget.allows(needed))
    return (needed > budget.draws_spent - drawn.count) | negated(has_room)


def is_singular(state: State) -> Flag:
    """Whether the log density was +inf anywhere but far beyond the mass, where it is only an overflow."""
    ledger, drawn = state.ledger, state.drawn
    count = ledger.faults.counts[1]
    if not len(ledger.infinite) or count != len(ledger.infinite) or drawn.score.ess == 0:
        return count > 0
    weights = normalised(drawn.log_weights)
    halfway = (ledger.infinite + weights @ drawn.u) / 2
    shares = [UNRESOLVED_SHARE, 1 - UNRESOLVED_SHARE]
    low, high = np.quantile(drawn.u, shares, 0, weights=weights, method="inverted_cdf")
    return ((low <= halfway) & (halfway <= high)).all(1).any()


def batches_disagree(state: State, budget: Budget) -> Flag:
    """Whether the final sample is uneven, or an earlier round saw more mass."""
    score = state.drawn.score
    has_lost_mass = saw_more_mass(state.fit.scores, score.log_evidence, score.log_evidence_se)
    return is_uneven(state.drawn, budget.target_ess) | has_lost_mass


def is_uneven(drawn: Round, target_ess: float) -> Flag:
    """Whether its parts differ, or one draw makes a variance."""
    xp = namespace(drawn.log_weights)
    n: Any = xp.asarray(drawn.count, drawn.log_weights.dtype)
    places = xp.arange(len(drawn.u))
    weights = n * normalised(drawn.log_weights)
    residuals = xp.where(places < drawn.count, weights - 1, 0)
    members = (places // -(-drawn.count // _GROUPS))[None] == np.arange(_GROUPS)[:, None]
    members &= (places < drawn.count)[None]
    spread = xp.sum(xp.where(members, residuals[None], 0).sum(1) ** 2 / xp.maximum(members.sum(1), 1))
    parts_differ = spread > _GROUP_LIMIT * xp.maximum(xp.sum(residuals**2) / n, 1e-6)

    def one_dominates() -> Flag:
        u = xp.where(weights[:, None] > 0, drawn.u, 0)
        squares = weights[:, None] * (u - matmul(weights, u)[None] / n) ** 2
        tolerated = _DOMINANCE * max(DEFAULT_ESS / target_ess, 1) ** 0.25
        return ((weights > _HEAVY)[:, None] & (squares > tolerated * squares.sum(0)[None])).any()

    # Far out, a weight that log Z hardly notices can make much of a variance. With a usual weight, the tail is real.
    return parts_differ | also((weights > _HEAVY).any(), one_dominates)
