"""Landscapes that mislead a search: many poor peaks, too many good ones, narrow modes, floors and overflows."""

import math
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from sample_cases import assert_solved
from scipy import special

import mpmc_jax as mpmc
from mpmc_jax._sample import decisions

RNG = np.random.default_rng(5)
TIMES = np.sort(RNG.uniform(0, 250, 45))
SIGNAL = 1.8 * np.cos(2 * np.pi * TIMES / 3.1) + RNG.normal(size=45)
FREQUENCIES = ([0.01, -np.inf, -np.inf], [1.0, np.inf, np.inf])


def unknown_period(x):
    phase = 2 * jnp.pi * x[0] * TIMES
    return norm.logpdf(x[1:], 0, 3).sum() + norm.logpdf(SIGNAL, x[1] * jnp.cos(phase) + x[2] * jnp.sin(phase)).sum()


def evidence_over_periods():
    """The amplitudes integrate out, which leaves a sum over a fine grid."""
    grid, spacing = np.linspace(0.01, 1, 40_001, retstep=True)
    design = np.stack([wave(2 * np.pi * grid[:, None] * TIMES) for wave in (np.cos, np.sin)], 1)
    precision, moment = design @ design.mT + np.eye(2) / 9, design @ SIGNAL
    fit = np.sum(moment * np.linalg.solve(precision, moment[:, :, None])[:, :, 0], 1)
    logs = (fit - SIGNAL @ SIGNAL - np.linalg.slogdet(9 * precision)[1] - len(TIMES) * math.log(2 * math.pi)) / 2
    return special.logsumexp(logs) + math.log(spacing)


@pytest.mark.parametrize("key", range(4))
@pytest.mark.slow
def test_one_good_peak_among_hundreds_of_poor_ones(key):
    result = mpmc.sample(key, unknown_period, [0.7, 0.0, 0.0], bounds=FREQUENCIES)
    assert_solved(result, evidence_over_periods())


def test_a_search_that_its_budget_ends_says_so():
    with pytest.warns(mpmc.UnreliableResultWarning, match="still adding mass.*Raise max_evaluations"):
        mpmc.sample(0, unknown_period, [0.7, 0.0, 0.0], bounds=FREQUENCIES, max_evaluations=12_000, target_ess=1000)


def sign_flips(x):
    return jnp.logaddexp(norm.logpdf(x, -2, 0.15), norm.logpdf(x, 2, 0.15)).sum()


@pytest.mark.slow
@pytest.mark.parametrize("p", [6, 8])
def test_sign_flips_give_the_whole_evidence_with_few_modes_or_many(p):
    assert_solved(mpmc.sample(0, sign_flips, np.zeros(p), target_ess=2000), p * math.log(2))


@pytest.mark.slow
def test_more_modes_than_a_mixture_can_hold_are_flagged_where_nothing_else_is_tried(monkeypatch):
    monkeypatch.setattr("mpmc_jax._sample.driver.contest", None)
    with pytest.warns(mpmc.UnreliableResultWarning, match="more modes than the mixture can hold"):
        assert mpmc.sample(0, sign_flips, np.zeros(8), target_ess=2000).status == mpmc.Status.TOO_MANY_MODES


@pytest.mark.slow
def test_a_ring_of_optima_is_no_crowd_of_modes():
    result = mpmc.sample(0, lambda x: norm.logpdf(jnp.linalg.norm(x), 3, 0.1), np.ones(3))
    assert_solved(result, math.log(4 * math.pi * 9.01))


@pytest.mark.slow
@pytest.mark.parametrize("scale", [2.0, 9.0])
def test_a_narrow_mode_beside_a_wide_one(scale):
    def logdensity(x):
        return jnp.logaddexp(norm.logpdf(x, -3.06, 1).sum(), norm.logpdf(x, 3.06, 0.3).sum())

    results = [mpmc.sample(key, logdensity, np.zeros(6), scale=scale, target_ess=1000) for key in range(20)]
    assert sum(abs(result.log_evidence - math.log(2)) < 0.1 for result in results) >= 19


def test_a_small_basin_is_seen_though_climbs_are_too_costly_for_a_second_round():
    """Few draws land in it, and they lie lower than most of the rest."""

    def logdensity(x):
        return jnp.logaddexp(norm.logpdf(x, 0, 1).sum(), norm.logpdf(x, np.array([12.0, 0]), 0.25).sum())

    with mock.patch.object(decisions, "SEARCH_FLOOR", 0):
        results = [mpmc.sample(key, logdensity, np.zeros(2), scale=6, target_ess=1000) for key in range(8)]
    assert all(abs(result.log_evidence - math.log(2)) < 0.1 for result in results)


def boxed(x, floor, slope):
    inside = jnp.all(jnp.abs(x - 4) < 0.3)
    return jnp.where(inside, norm.logpdf(x, 4.1, 0.15).sum(), floor - slope * jnp.sum((x + 1) ** 2))


@pytest.mark.parametrize("gradient", [True, False])
@pytest.mark.parametrize(("floor", "slope"), [(-np.inf, 0), (-1e10, 0), (-1e100, 0), (-1e10, 1), (-1e30, 1e28)])
@pytest.mark.slow
def test_a_finite_floor_is_as_good_as_minus_infinity(floor, slope, gradient):
    options = {"bounds": (-8, 8), "gradient": gradient, "target_ess": 2000}
    result = mpmc.sample(0, boxed, np.zeros(3), (floor, float(slope)), **options)
    assert_solved(result, 3 * math.log(special.ndtr(0.2 / 0.15) - special.ndtr(-0.4 / 0.15)))


def test_a_floor_and_nothing_else_is_zero_density():
    with pytest.warns(mpmc.UnreliableResultWarning, match="flat floor"):
        mpmc.sample(0, boxed, np.zeros(3), (-1e10, 0.0), bounds=(-8, 0), max_evaluations=30_000)


@pytest.mark.slow
def test_a_floor_is_reweighted_as_minus_infinity():
    result = mpmc.sample(0, boxed, np.full(3, 4.0), (-1e100, 0.0), target_ess=2000)
    assert mpmc.reweight(result, boxed, (-1e10, 0.0)).log_evidence == pytest.approx(result.log_evidence)
    assert mpmc.reweight(result, lambda x: norm.logpdf(x, 4.1, 0.15).sum()).status == mpmc.Status.MISSED_MASS


def test_an_overflow_far_in_a_tail_is_no_alarm_but_a_singularity_is():
    def logdensity(x, edge):
        return jnp.where(x[0] < edge, jnp.inf, norm.logpdf(x).sum())

    result = mpmc.sample(0, logdensity, np.zeros(2), (-40.0,), scale=30.0)
    assert result._faults.counts[1] > 0
    assert_solved(result, 0)
    with pytest.warns(mpmc.UnreliableResultWarning, match=r"\+inf"):
        mpmc.sample(0, logdensity, np.zeros(2), (-3.5,), scale=30.0)


def test_draws_from_one_mode_add_to_the_search():
    def logdensity(x):
        return jax.nn.logsumexp(norm.logpdf(x, np.array([[-30.0], [30.0]]), 0.5).sum(1))

    draws = np.random.default_rng(0).normal(30, 0.5, (400, 3))
    assert_solved(mpmc.sample(0, logdensity, np.zeros(3), scale=20.0, initial=draws), math.log(2))
