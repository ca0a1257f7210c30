"""Improper targets, modes that hide, budgets that end at any moment, and checkpoints as results."""

import itertools
import math
import time
import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from sample_cases import assert_solved
from scipy import stats

import mpmc_jax as mpmc
from mpmc_jax._sample import checkpoint
from mpmc_jax._weights import status

slow = pytest.mark.slow
CHEAP = {"target_ess": 1000}


def flagged(*arguments, match, **options):
    with pytest.warns(mpmc.UnreliableResultWarning, match=match):
        return mpmc.sample(*arguments, **options)


def spread_data(groups, spread):
    return stats.zscore(np.random.default_rng(0).normal(size=groups)) * spread


def marginal_model(x, y, prior_precision):
    return norm.logpdf(y, x[1], jnp.sqrt(1 + jnp.exp(2 * x[0]))).sum() - prior_precision * x[0] ** 2 / 2


def centred_model(x, y, prior_precision):
    effects = norm.logpdf(x[2:], x[1], jnp.exp(x[0])).sum() + norm.logpdf(y, x[2:]).sum()
    return effects + norm.logpdf(x[1], 0, 5) - prior_precision * x[0] ** 2 / 2


@pytest.mark.parametrize("spread", [1.45, 1.6, 1.8])
@pytest.mark.parametrize(("model", "p"), [(marginal_model, 2), pytest.param(centred_model, 42, marks=slow)])
def test_a_flat_prior_on_a_log_scale_is_caught_and_a_proper_one_is_not(model, p, spread):
    y = spread_data(40, spread)
    result = flagged(0, model, np.zeros(p), (y, 0.0), max_evaluations=500_000, match="improper", **CHEAP)
    assert result.status == mpmc.Status.IMPROPER
    assert mpmc.sample(0, model, np.zeros(p), (y, 0.25 if spread < 1.8 else 0.01), **CHEAP).reliable


@pytest.mark.parametrize("bounds", [None, ({"spare": 0, "x": None}, None)])
@pytest.mark.parametrize("groups", [1, pytest.param(300, marks=slow)])
def test_an_unused_parameter_is_named_before_any_search(groups, bounds):
    y, position = np.linspace(-2, 2, groups), {"spare": 1.0, "x": np.zeros(groups + 2)}
    match = "does not fall along spare.*Give spare a proper prior"
    result = flagged(0, lambda theta: centred_model(theta["x"], y, 1.0), position, bounds=bounds, match=match)
    assert result.num_evaluations < 1000


@pytest.mark.parametrize("key", range(8, 11))
def test_a_density_of_a_sum_alone_is_flagged(key):
    flagged(key, lambda x: norm.logpdf(x[0] + x[1]), np.zeros(2), max_evaluations=15_000, match="improper", **CHEAP)


def test_heavy_tails_and_a_wide_box_are_proper():
    assert_solved(mpmc.sample(0, lambda x: -jnp.log1p(x**2), 0.0, **CHEAP), math.log(math.pi))
    box = mpmc.sample(0, lambda x: jnp.where(abs(x[1]) < 1e4, -(x[0] ** 2), -jnp.inf), np.zeros(2), **CHEAP)
    assert_solved(box, math.log(2e4 * math.sqrt(math.pi)))


def narrow(x, centre):
    return jnp.logaddexp(norm.logpdf(x).sum(), norm.logpdf(x, centre, 0.1).sum())


def plateau(x, centre):
    return jnp.logaddexp(norm.logpdf(x).sum(), jnp.where((abs(x - centre) < 0.8).all(), -2 * math.log(1.6), -jnp.inf))


@slow
@pytest.mark.parametrize("logdensity", [narrow, plateau])
def test_a_small_mode_anywhere_within_the_bounds_is_found(logdensity):
    rng = np.random.default_rng(0)
    found = 0
    for key in range(20):
        angle = rng.uniform(0, 2 * math.pi)
        centre = rng.uniform(10, 18) * np.array([math.cos(angle), math.sin(angle)])
        result = mpmc.sample(key, logdensity, np.zeros(2), (centre,), bounds=(-20, 20), target_ess=500)
        found += abs(result.log_evidence - math.log(2)) < 0.2
    assert found >= 19
    assert "basin is under 0." in repr(result.summary())


def banana(x):
    return -0.5 * x[..., 0] ** 2 - 2 * (x[..., 1] - x[..., 0] ** 2) ** 2


def runs_with_time_up(monkeypatch, run, stride=1):
    """The clock stands still, and then jumps an hour at its first reading, its second, and so on."""
    for last in itertools.count(1, stride):
        readings = itertools.count()
        with monkeypatch.context() as patch, warnings.catch_warnings(action="ignore"):
            patch.setattr(time, "monotonic", lambda readings=readings, last=last: 3600.0 * (next(readings) >= last))
            result = run(max_seconds=60)
        yield result
        if next(readings) <= last:
            return


def assert_true_cause(results, log_evidence):
    for result in results:
        if result.reliable:
            assert abs(result.log_evidence - log_evidence) < 5 * result.log_evidence_se
        else:
            assert result.stop_reason == "max_seconds" and "Raise max_seconds" in result.message
    assert result.reliable


@slow
def test_time_can_run_out_at_any_reading_of_the_clock(monkeypatch):
    box = mpmc.blackbox(banana, vectorized=True)
    results = runs_with_time_up(monkeypatch, lambda **limit: mpmc.sample(0, box, np.zeros(2), **CHEAP, **limit), 3)
    assert_true_cause(results, math.log(math.pi))


@slow
def test_time_can_run_out_anywhere_in_a_wide_model(monkeypatch):
    def run(**limit):
        return mpmc.sample(0, centred_model, np.zeros(42), (spread_data(40, 1.6), 0.25), **CHEAP, **limit)

    assert_true_cause(runs_with_time_up(monkeypatch, run, 41), float(run().log_evidence))


def test_a_target_beyond_the_budget_is_named_at_the_start():
    def never(x):
        raise AssertionError("it was evaluated first")

    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match="target_ess=5,000,000 cannot be"):
        mpmc.sample(0, mpmc.blackbox(never), 0.0, target_ess=5e6)


def test_a_checkpoint_that_cannot_be_written_warns_and_a_finished_one_is_only_read(tmp_path, monkeypatch):
    with pytest.warns(UserWarning, match="absent.*cannot be written") as seen:
        result = mpmc.sample(0, banana, np.zeros(2), checkpoint=tmp_path / "absent" / "run.npz", **CHEAP)
    assert result.reliable and len(seen) == 1
    mpmc.sample(0, banana, np.zeros(2), checkpoint=tmp_path / "run.npz", **CHEAP)
    monkeypatch.setattr(checkpoint, "write", None)
    again = mpmc.sample(0, banana, np.zeros(2), checkpoint=tmp_path / "run.npz", **CHEAP)
    assert again.log_evidence == result.log_evidence


@slow
def test_a_models_checkpoint_loads_in_its_own_terms_wherever_it_was_interrupted(tmp_path):
    numpyro = pytest.importorskip("numpyro")

    def model():
        rate = numpyro.sample("rate", numpyro.distributions.Gamma(2.0, 1.0))
        numpyro.factor("hole", jnp.where(rate < 0.01, jnp.nan, 0.0))

    for least_ess in (0, 1):  # before any draws, and after

        def interrupt(progress, least_ess=least_ess):
            if progress.ess >= least_ess:
                raise KeyboardInterrupt

        with pytest.raises(KeyboardInterrupt):
            mpmc.sample_numpyro(0, model, checkpoint=tmp_path / "run.npz", callback=interrupt)
        loaded = mpmc.load(tmp_path / "run.npz")
        assert loaded.stop_reason == "unfinished" and loaded.samples["rate"].min() > 0
    assert "such as {'rate': array(0.00" in mpmc.sample_numpyro(0, model, checkpoint=tmp_path / "run.npz").message


@pytest.mark.parametrize(
    ("call", "refused"),
    [("model", ("bounds", "or scale", "widen scale", "blackbox")), ("plugin", ("bounds", "initial", "blackbox"))],
)
def test_a_message_offers_only_what_the_call_accepts(call, refused):
    facts = dict.fromkeys(("ess", "pareto_k", "pareto_limit", "num_nan", "num_infinite", "infinite_point"), 0)
    for code in mpmc.Status:
        text = status.explain(code, status.StopReason.MAX_EVALUATIONS, "float64", call, None, **facts)
        assert not any(word in text for word in refused)


@slow
def test_a_period_with_a_broad_prior():
    rng = np.random.default_rng(3)
    t = np.sort(rng.uniform(0, 300, 30))
    y = 10 * np.sin(2 * np.pi * t / 17.3) + rng.normal(0, 3, 30)

    def logdensity(x):
        return norm.logpdf(x[1], 0, 10) + norm.logpdf(y, x[1] * jnp.sin(2 * np.pi * t / jnp.exp(x[0])), 3).sum()

    grid, spacing = np.linspace(0, 7, 70_001, retstep=True)
    waves = np.sin(2 * np.pi * t / np.exp(grid[:, None]))
    precision = np.sum(waves**2, 1) / 9 + 1 / 100
    terms = (waves @ y / 9) ** 2 / precision / 2 - np.log(100 * precision) / 2 + stats.norm(0, 3).logpdf(y).sum()
    result = mpmc.sample(0, logdensity, [3.0, 0.0], bounds=([0, None], [7, None]), scale=[2, 10])
    assert_solved(result, np.logaddexp.reduce(terms) + math.log(spacing))
    assert result.num_evaluations < 200_000 and "Peaks that no climb reached" in repr(result)
