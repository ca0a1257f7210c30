"""Check: look for mass that the frozen proposal misses, which its own draws cannot show."""

import math
from typing import NamedTuple

import numpy as np

from .._mixtures.defensive import DefensiveMixture
from .._mixtures.reshape import join
from .._weights.estimates import normalised
from .._wide.bridge import Effort
from .._wide.learn import FAILED, excess, is_lost
from .budget import CHECK_SHARE, DEFAULT_ESS, Budget
from .engine import Engine
from .find import Search
from .fit import Fit, lost_modes, lost_shares, proposal_of
from .rewarp import behind
from .round import Round
from .suspects import CHAINS, STEP_RANGE, TOLERATED_MASS, Yardstick, find_suspects, measure

TOLERATED_BLINDNESS = 0.01  # of the mass. It is measured from few draws, and errs high
CHAIN_SHARE = 0.1  # of the evaluations so far: a target that was hard to fit has more places to hide mass
PROBE_SHARE = 0.25  # of a round of fitting
_BLIND_DRAWS = 512
_FEWEST_STEPS = 4  # with fewer, no check counts as made


class Check(NamedTuple):
    made: bool  # false if the budget did not allow it
    missed: bool = False
    probe: Round | None = None  # draws from the places that are missed
    crowded: bool = False  # modes that hold mass found no room in the mixture
    blind: bool = False  # the bridge fails at scales that may hold mass
    unseen: float = 0.0  # the share of the mass that was found, and tolerated, where few final draws will fall


def can_check(budget: Budget, fit: Fit) -> bool:
    return bool(fit.pool) and np.isfinite(fit.pool[-1].log_weights).any() and _chain_steps(budget, fit) >= _FEWEST_STEPS


def _chain_steps(budget: Budget, fit: Fit) -> int:
    """In proportion to the doubt, which is the work that the fit took. They give way to the final draw."""
    last = fit.scores[-1]
    wanted = np.clip(CHAIN_SHARE * budget.points_spent * (len(fit.scores) > 1) / CHAINS, *STEP_RANGE)
    spare = budget.max_points - budget.points_spent - last.cost(1.1 * budget.target_ess) + fit.good_enough * last.draws
    wanted = min(wanted, max(spare / 2 / CHAINS, _FEWEST_STEPS))  # the other half is for a probe
    return budget.allowance(2 * CHAINS * wanted, CHECK_SHARE) // (2 * CHAINS)


def check(engine: Engine, fit: Fit, search: Search) -> Check:
    if not can_check(budget := engine.budget, fit):
        return Check(made=False)
    if search.noisy or not engine.dim:  # chains would stick wherever the noise happened to be large
        return Check(made=True)
    last, u, weights = fit.scores[-1], fit.pool[-1].u, normalised(fit.pool[-1].log_weights)
    (held, left_out), mean = (behind(fit.warp, modes) for modes in search.heaviest()), weights @ u
    if lost_shares(fit.mixture, left_out, last.log_evidence).sum() > TOLERATED_MASS:
        return Check(made=True, crowded=True)
    proposal = DefensiveMixture(proposal_of(engine, fit.mixture)).prepared()
    leniency = float(np.clip((DEFAULT_ESS / budget.target_ess) ** 0.5, 1, 2))
    yardstick = Yardstick(proposal, fit.warp, last.log_evidence, mean, weights @ (u - mean) ** 2, leniency)
    # Where weights are this large, the tolerated mass would get no more than one of the final draws. Those who ask for
    # few draws are held to that only while the fit can be mended.
    threshold, lenient = (
        math.log(max(TOLERATED_MASS * min(last.cost(ess), budget.max_points), 10))
        for ess in (budget.target_ess, max(budget.target_ess, DEFAULT_ESS))
    )
    suspects = find_suspects(engine, yardstick, fit, search, threshold, _chain_steps(budget, fit))
    if (lost := lost_modes(fit.mixture, held, last.log_evidence)) is not None:
        suspects = join(lost, suspects, 0.5)
    unseen, missed, probe = 0.0, False, None
    if suspects.num_components:
        found = measure(engine, yardstick, suspects, threshold, int(PROBE_SHARE * fit.next_round(budget)))
        missed, unseen = yardstick.harm(found, lenient) > 1, float(yardstick.masses(found, lenient).sum())
        probe = found._replace(aux=None) if yardstick.harm(found, threshold) > 1 else None
    blind = not missed and engine.marginal is not None and _undelivered(engine, fit) > TOLERATED_BLINDNESS
    return Check(True, missed, probe, blind=blind, unseen=unseen)


def _undelivered(engine: Engine, fit: Fit) -> float:
    """The share of the mass at scales where the bridge fails, which then looks like no mass to every other check.

    Laplace's approximation says how much is there. Where that fails too, the mixture has to stand in for it.
    """
    s, log_q = engine.propose(proposal_of(engine, fit.mixture), fit.warp, _BLIND_DRAWS)
    if (crossed := engine.cross(s, CHECK_SHARE, Effort(weighed=True))) is None:
        return 0.0
    values, drawn = excess(crossed), slice(len(crossed.u))
    promised = crossed.log_mass + np.median(values) - fit.scores[-1].log_evidence
    known = np.isfinite(promised) & engine.wide.frame.follows
    weights = np.exp(np.where(known, promised, engine.log_prob(fit.mixture, fit.warp, s)[drawn]) - log_q[drawn])
    lost = is_lost(values) if engine.wide.frame.follows else values == FAILED
    return float(np.mean(weights * lost))
