"""The judgements of `sample`, each alone, on plain numbers."""

import math
import time

import numpy as np
import pytest

from mpmc_jax._proposals.base import Price
from mpmc_jax._sample import decisions
from mpmc_jax._sample.budget import Budget, Clock
from mpmc_jax._sample.decisions import Score
from mpmc_jax._targets.host import Stopwatch
from mpmc_jax._targets.modes import Modes
from mpmc_jax._targets.skew import skew_is_worthwhile


def rounds(*efficiencies, draws=2000):
    """Rounds whose perplexity is the root of their ESS / N, as it is for log-normal weights."""
    return [Score(draws, math.sqrt(efficiency), efficiency * draws, 0.0, 0.0, 0.0) for efficiency in efficiencies]


def test_one_mode_is_searched_up_to_the_floor_and_no_further():
    def wanted(starts, each):
        return decisions.starts_wanted(1, np.array([starts]), 0.0, starts, starts - 1, starts * each)

    assert (32 + wanted(32, 10)) * 10 == pytest.approx(decisions.SEARCH_FLOOR, abs=10)
    assert wanted(32 + wanted(32, 10), 10) == 0
    assert wanted(32, decisions.SEARCH_FLOOR) == 0
    assert 32 + wanted(32, 1) == decisions.MOST_IDLE_STARTS


def test_more_modes_ask_for_more_fruitless_starts_whatever_they_cost():
    wanted = [decisions.starts_wanted(modes, np.full(modes, 4), 0.0, 64, 0, 10**6) for modes in (2, 10, 50)]
    assert 0 < wanted[0] < wanted[1] < wanted[2]
    assert decisions.starts_wanted(10, np.full(10, 4), 0.0, 64 + wanted[1], wanted[1], 10**6) == 0


def peaks(*visits):
    """The first holds nearly all the mass."""
    heights = np.where(np.arange(len(visits)), -20.0, 0.0)
    return Modes(np.arange(len(visits))[:, None], heights, np.ones((len(visits), 1, 1)), np.array(visits))


@pytest.mark.parametrize(
    ("visits", "goes_on"),
    [
        ((2, *[1] * 98), True),
        ((12, *[1] * 88), False),  # the landscape is rugged, but its mass has been found again and again
        ((99, 1), False),
        ((94, *[1] * 6), False),
    ],
)
def test_a_search_is_judged_by_the_mass_that_it_may_have_missed(visits, goes_on):
    modes = peaks(*visits)
    wanted = decisions.starts_wanted(1, modes.visits, decisions.unfound_mass(modes), 100, 99, 10**6)
    assert (wanted > 0) == goes_on == decisions.search_is_unfinished(modes, 4096)


def test_modes_crowd_only_if_those_left_out_hold_mass():
    assert decisions.is_crowded(np.zeros(300))
    assert not decisions.is_crowded(-np.arange(300.0)) and not decisions.is_crowded(np.zeros(100))


def test_skew_is_taken_out_only_where_many_coordinates_have_it():
    assert skew_is_worthwhile(np.full(10, -1.0))
    assert not skew_is_worthwhile(np.array([5.0, -5, 0, 0]))
    assert not skew_is_worthwhile(np.full(10, 0.1))


def test_rounds_grow_with_the_dimension_and_the_work_and_shrink_with_the_budget():
    def size(p, drawn, allowed, components=1):
        return decisions.round_size(p, components, drawn, allowed)

    assert size(2, 0, 10**7) == size(10, 0, 10**7) < size(50, 0, 10**7)
    assert size(10, 0, 10**7) < size(10, 60_000, 10**7) < size(10, 10**6, 10**7) == size(10, 10**7, 10**7)
    assert size(10, 0, 10**7, components=40) > 40 * 66  # their parameters
    assert 0 < size(10, 0, 100) < size(10, 0, 4000) < 4000 / 4


@pytest.mark.parametrize(
    ("efficiency", "drawn", "target_ess", "enough"),
    [
        (0.8, 2000, 10_000, True),  # even a perfect fit would save less than a round
        (0.8, 2000, 1_000_000, False),  # but not of so long a final draw
        (0.9, 2000, 10**9, True),  # nothing is left to gain
        (0.5, 2000, 10_000, False),
        (0.5, 100_000, 10_000, True),  # the fit has cost more than it could still save
        (0.01, 100_000, 10, False),  # an ESS of 20 says nothing
    ],
)
def test_a_fit_is_good_enough_once_it_has_cost_what_it_could_still_save(efficiency, drawn, target_ess, enough):
    assert decisions.fit_is_good_enough(*rounds(efficiency), drawn, target_ess) == enough


def test_components_need_more_effective_draws_than_they_have_parameters():
    for p in (1, 5, 30):
        assert 0 < decisions.components_supported(5000, p) * (p + 1) * (p + 2) / 2 < 5000


def test_the_final_draw_aims_at_the_target_and_at_most_doubles():
    (half,), (poor,), (none,) = rounds(0.5), rounds(0.001), rounds(0)
    assert decisions.draws_wanted(half, 6120, 10**6) == 10_240
    assert decisions.draws_wanted(half, 1128, 10**6) == 256
    assert decisions.draws_wanted(poor, 10_000, 500) == poor.draws
    assert decisions.draws_wanted(half, 1000, 10**6) == 0
    assert decisions.draws_wanted(none, 1000, 10**6) == 0


def test_a_budget_is_shared_out_by_count_and_by_time(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: clock[0])
    stopwatch = Stopwatch()
    budget = Budget(target_ess=100, limit=1000, clock=Clock(100, stopwatch), spent=20)
    for seconds in (30, 5):  # the first call compiles
        with stopwatch.timing(10):
            clock[0] += seconds
    assert (budget.allowance(50), budget.clock.hurried) == (50, False)
    assert (budget.allowance(10**6, share=0.5), budget.clock.hurried) == (30, True)
    assert not budget.allows(1, share=0.02)


def test_a_costly_draw_is_made_only_if_its_worst_case_fits():
    budget = Budget(target_ess=100, limit=1000, spent=400, price=Price(usual=10, most=101))
    assert budget.allowance(10**6) == 50
    assert budget.sure_of(50) == 5
