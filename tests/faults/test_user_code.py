"""What crosses from the user's code: reused arrays, integers, random transforms, and which part is reweighted."""

import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sample_cases import assert_solved
from scipy import special, stats

import mpmc_jax as mpmc

CHEAP = {"target_ess": 1000}


class Reusing:
    """Returns views of one array, whatever was asked of it."""

    def __init__(self):
        self.memory = np.zeros(2**16)

    def __call__(self, values):
        view = self.memory[: np.size(values)].reshape(np.shape(values))
        view[...] = values
        return view


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_outputs_in_reused_arrays_and_a_position_that_is_overwritten(seed, vectorized):
    rng = np.random.default_rng(seed)
    p, shape = rng.integers(1, 4), [(), (3,), (2, 2)][seed]
    centre, pattern = rng.normal(size=p), rng.normal(size=shape)
    values, slopes, derived = Reusing(), Reusing(), Reusing()

    def simulate(x):
        x -= centre
        aux = {"scaled": derived(np.multiply.outer(x[..., 0], pattern))}
        return (values(-np.sum(x**2, -1) / 2), aux), slopes(-x)

    box = mpmc.blackbox(simulate, vectorized, with_gradient=True)
    result = mpmc.sample(seed, box, np.zeros(p), has_aux=True, batch_size=100, **CHEAP)
    assert_solved(result, p / 2 * math.log(2 * math.pi))
    offsets = np.asarray(result.samples) - centre
    np.testing.assert_allclose(result.aux["scaled"], np.multiply.outer(offsets[:, 0], pattern))
    np.testing.assert_allclose(result.log_density, -np.sum(offsets**2, 1) / 2)


@pytest.mark.parametrize("form", ["array", "dict", "vectorized"])
def test_a_transform_that_reuses_its_array(form):
    out = Reusing()
    forms = {
        "array": lambda u: out(20 * u - 10),
        "dict": lambda u: {"x": out(20 * u - 10)},
        "vectorized": mpmc.blackbox(lambda u: out(20 * u - 10), vectorized=True),
    }

    def likelihood(theta):
        return -np.sum((theta["x"] if form == "dict" else theta) ** 2) / 2

    result = mpmc.sample_with_prior(0, likelihood, forms[form], dim=2, **CHEAP)
    assert_solved(result, math.log(2 * math.pi / 400))
    np.testing.assert_allclose(result.log_density, -np.sum(jax.tree.leaves(result.samples)[0] ** 2, 1) / 2, atol=1e-9)


def test_a_function_in_an_expectation_may_reuse_its_output_and_change_its_input():
    result, out = mpmc.sample(0, mpmc.blackbox(lambda x: -(x @ x) / 2), np.zeros(2), **CHEAP), Reusing()
    result = jax.tree.map(np.array, result)
    before = result.samples.copy()

    def squares(x):
        x = np.asarray(x)
        x **= 2
        return out(x)

    mean, error = result.expectation(squares)
    assert np.all(abs(mean - 1) < 4.5 * error) and np.array_equal(result.samples, before)


LEVELS = np.array([0.0, 1.0, 2.5, 4.0, 3.0])
DISCRETE = {
    "randint": stats.randint(1, 5),
    "binom": stats.binom(4, 0.4),
    "table": stats.rv_discrete(values=([0, 3], [0.3, 0.7])),
    "newer": stats.Binomial(n=4, p=0.4) if hasattr(stats, "Binomial") else stats.binom(4, 0.4),
}


def evidence_over_levels(prior, mean):
    return math.log(prior.pmf(np.arange(5)) @ stats.norm(mean, math.sqrt(2)).pdf(LEVELS))


@pytest.mark.parametrize(("name", "xp"), [(name, np) for name in DISCRETE] + [("randint", jnp)])
def test_a_discrete_parameter_can_index_an_array(name, xp):
    def likelihood(theta):
        return -((theta["x"] - xp.asarray(LEVELS)[theta["k"]]) ** 2 + math.log(2 * math.pi)) / 2

    result = mpmc.sample_with_prior(0, likelihood, {"k": DISCRETE[name], "x": stats.norm(2, 1)}, **CHEAP)
    assert_solved(result, evidence_over_levels(DISCRETE[name], 2))
    assert result.samples["k"].dtype.kind == "i"


@pytest.mark.slow
def test_integers_stay_integers_in_reweight_files_and_exports(tmp_path):
    def likelihood(theta, shift):
        return -((theta["x"] + shift - LEVELS[theta["k"]]) ** 2 + math.log(2 * math.pi)) / 2

    prior = {"k": DISCRETE["randint"], "x": stats.norm(2, 1)}
    result = mpmc.sample_with_prior(0, likelihood, prior, (0.0,), **CHEAP)
    shifted = mpmc.reweight(result, mpmc.blackbox(likelihood), (0.2,), replaces="likelihood")
    assert_solved(shifted, evidence_over_levels(prior["k"], 2.2))
    mpmc.save(tmp_path / "result.npz", shifted)
    draws = [mpmc.load(tmp_path / "result.npz").samples, shifted.resample(0, 5), result.to_arviz().posterior]
    assert [one["k"].dtype.kind for one in draws] == ["i"] * 3


def test_a_discrete_prior_off_the_integers_stays_as_it_is():
    prior = {"k": stats.rv_discrete(values=([1.0, 2.5], [0.6, 0.4]))}
    result = mpmc.sample_with_prior(0, lambda theta: 0.0, prior, **CHEAP)
    assert set(np.asarray(result.samples["k"])) == {1.0, 2.5}


@pytest.mark.parametrize("seed", range(3))
def test_a_random_transform_reports_the_points_that_were_weighed(seed):
    rng = np.random.default_rng(seed)
    share, has_aux = [0.5, 0.2, 0.05][seed], bool(seed % 2)

    def transform(u):
        return special.ndtri(u) + (3.0 if rng.random() < share else -3.0)

    def likelihood(x):
        value = -((x[0] - 1) ** 2) / 8
        return (value, 2 * x) if has_aux else value

    with warnings.catch_warnings(action="ignore", category=mpmc.UnreliableResultWarning):
        result = mpmc.sample_with_prior(seed, likelihood, transform, dim=1, has_aux=has_aux, **CHEAP)
    np.testing.assert_allclose(result.log_density, -((result.samples[:, 0] - 1) ** 2) / 8, atol=1e-9)
    masses = np.array([1 - share, share]) * stats.norm(1, math.sqrt(5)).pdf([-3, 3]) * math.sqrt(8 * math.pi)
    assert abs(result.log_evidence - math.log(masses.sum())) < 4.5 * result.log_evidence_se
    assert np.array_equal(result.aux, 2 * result.samples) if has_aux else result.aux is None


def test_a_transform_that_folds_the_cube():
    result = mpmc.sample_with_prior(0, lambda x: -8 * (x[0] - 1) ** 2, lambda u: 4 * abs(u - 0.5), dim=1, **CHEAP)
    assert_solved(result, math.log(math.sqrt(math.pi / 8) / 2))


def normal(theta, mean, sd):
    return jax.scipy.stats.norm.logpdf(theta["x"], mean, sd)


@pytest.mark.slow
def test_reweight_replaces_the_part_that_it_is_told_to():
    def exact(prior_sd, y):
        return stats.norm(0, math.hypot(prior_sd, 1)).logpdf(y)

    result = mpmc.sample_with_prior(0, normal, {"x": stats.norm(0, 2)}, (1.0, 1.0), **CHEAP)
    narrower = mpmc.reweight(result, normal, (0.0, 1.5), replaces="prior")
    assert_solved(narrower, exact(1.5, 1.0))
    assert_solved(mpmc.reweight(narrower, normal, (1.2, 1.0), replaces="likelihood"), exact(1.5, 1.2))
    with pytest.warns(UserWarning, match="prior × likelihood.*replaces='both'"):
        whole = mpmc.reweight(result, lambda theta: normal(theta, 0, 1.5) + normal(theta, 1.2, 1))
    assert_solved(whole, exact(1.5, 1.2))
    with pytest.raises(ValueError, match="keeps its likelihood and its prior apart"):
        mpmc.reweight(whole, normal, (0.0, 1.0), replaces="prior")

    cube = mpmc.sample_with_prior(0, normal, lambda u: {"x": 2 * special.ndtri(u[0])}, (1.0, 1.0), dim=1, **CHEAP)
    with pytest.warns(UserWarning, match="log likelihood alone"):
        assert_solved(mpmc.reweight(cube, normal, (1.2, 1.0)), exact(2, 1.2))
    with pytest.raises(ValueError, match="transform from the unit cube has none"):
        mpmc.reweight(cube, normal, (0.0, 1.0), replaces="prior")
