"""The judgements of `sample`, as functions of plain numbers. Nothing here draws or evaluates."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

MAX_COMPONENTS = 128  # each costs time for every draw
LANES = 32  # the fewest starts in a round of the search: one call of the compiled gradient

SEARCH_FLOOR = 4000
MULTIMODAL_FLOOR = 20_000
PATIENCE = 96
SMALLEST_ROUND = 2048
ROUND_SHARE = 1 / 6  # of the draws so far: rounds that stay small lose minor ridges
LARGEST_ROUND = 8  # times the smallest
TRUSTED_ESS = 100  # below it, a round's estimates of itself say little
THRIFT = 0.5  # of the fit's cost so far: at zero, hard targets take half as many evaluations again
DRAWS_PER_PARAMETER = 1.5  # effective ones, for a new component
POOR_PERPLEXITY = 0.3  # funnels and ridges stay below it, and take several times longer from their modes


class Score(NamedTuple):
    """What one round's own weights say."""

    draws: int
    perplexity: float
    ess: float
    log_evidence: float
    log_evidence_se: float
    expected_log_proposal: float

    def cost(self, ess: float) -> float:
        """The draws that this ESS would take."""
        return ess * self.draws / max(self.ess, 1e-9)


def starts_wanted(modes: int, starts: int, fruitless: int, evaluations: int) -> int:
    """How many more climbs are worthwhile, after `starts` that took `evaluations`, of which the last found nothing.

    Even a target that looks unimodal gets a floor of evaluations, a fraction of what its final draw will cost.
    A second mode makes others likely, and the more there are, the smaller their basins: the floor is then higher, and
    the search goes on until each mode has had its share of fruitless starts.
    """
    if modes >= MAX_COMPONENTS:
        return 0
    floor = SEARCH_FLOOR if modes <= 1 else MULTIMODAL_FLOOR
    by_floor = int((floor - evaluations) * starts / max(evaluations, 1))
    by_patience = PATIENCE * modes - fruitless if modes > 1 else 0
    return max(by_floor, by_patience, LANES) if by_floor >= LANES or by_patience > 0 else 0


def round_size(p: int, drawn: int, max_evaluations: int) -> int:
    """The draws in a round of fitting, after `drawn` in earlier ones.

    A covariance needs more draws in more dimensions. A fit that has taken long needs more components, which need more
    draws, so rounds grow with the work so far. A small budget gets small rounds, so that it still allows several.
    """
    base = SMALLEST_ROUND * max(1, p / 12)
    size = np.clip(ROUND_SHARE * drawn, base, LARGEST_ROUND * base)
    return LANES * math.ceil(min(size, max_evaluations / 8) / LANES)


def fit_is_good_enough(last: Score, drawn: int, target_ess: float) -> bool:
    """Whether to stop fitting, after `drawn` draws in all its rounds.

    A perfect fit would save the draws that the final one wastes. Nobody knows how much of that is to be had, so, as
    with renting skis, go on until the fit has cost as much as it could still save, or one round would.
    """
    return last.ess >= TRUSTED_ESS and last.cost(target_ess) - target_ess < max(last.draws, THRIFT * drawn)


def should_start_wide(scores: Sequence[Score], p: int) -> bool:
    """Whether the modes are a poor guide to the target, even after one update.

    Mild skew in many dimensions also lowers the perplexity, and is no reason to start again.
    """
    return len(scores) >= 2 and max(score.perplexity for score in scores) < min(POOR_PERPLEXITY, math.exp(-p / 10))


def components_supported(ess: float, p: int) -> int:
    """A component needs a few effective draws for each of its parameters."""
    return min(int(ess / (DRAWS_PER_PARAMETER * ((p + 1) * (p + 2) / 2 + 20))), MAX_COMPONENTS)


def draws_wanted(so_far: Score | None, guide: Score | None, target_ess: float, step: int) -> int:
    """The size of the next part of the final draw. It at most doubles the whole, so that a poor fit shows early."""
    drawn, ess = (so_far.draws, so_far.ess) if so_far else (0, 0)
    if so_far and not 0 < ess < target_ess:
        return 0
    rate = so_far or guide
    missing = max(rate.cost(target_ess - ess) if rate else 0, 1)
    return min(256 * math.ceil(missing / 256), max(drawn, step))
