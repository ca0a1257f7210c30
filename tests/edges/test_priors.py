"""`sample_with_prior` against closed forms. Errors are judged by the result's own error bars."""

import dataclasses
import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import mpmc_jax as mpmc
from mpmc_jax._edges.distributions import _ALSO_IN_JAX, read_part

pytestmark = pytest.mark.slow

ESS = {"target_ess": 2000}
CHEAP = {"target_ess": 2000, "max_evaluations": 20_000}


def assert_evidence(result, exact):
    assert result.reliable, result.message
    assert abs(result.log_evidence - exact) < 5 * result.log_evidence_se < 0.15


def assert_mean(result, h, exact):
    mean, error = result.expectation(h)
    assert np.all(abs(mean - exact) < 5 * error)


def normal(x, mean, sd):
    return float(np.sum(-0.5 * ((x - mean) / sd) ** 2 - np.log(sd) - 0.5 * math.log(2 * math.pi)))


def jax_normal(x, mean, sd):
    return jax.scipy.stats.norm.logpdf(x, mean, sd).sum()


def test_a_problem_shaped_as_for_dynesty():
    cov = np.full((3, 3), 0.95) + 0.05 * np.eye(3)
    precision, constant = np.linalg.inv(cov), -0.5 * np.linalg.slogdet(2 * np.pi * cov)[1]

    def loglike(x):
        return -0.5 * np.dot(x, np.dot(precision, x)) + constant

    with jax.enable_x64(False):
        result = mpmc.sample_with_prior(0, loglike, lambda u: 10.0 * (2.0 * u - 1.0), dim=3, **ESS)
        assert_mean(result, lambda x: x[0] * x[1], 0.95)
    assert_evidence(result, -3 * math.log(20))
    assert result.samples.dtype == np.float64
    np.testing.assert_allclose(result.log_density[:5], [loglike(x) for x in result.samples[:5]])
    np.testing.assert_allclose(result._sources[0].space.bounds.upper, 10)


def test_a_problem_shaped_as_for_nautilus():
    nautilus = pytest.importorskip("nautilus")
    prior = nautilus.Prior()
    prior.add_parameter("a", dist=(-5, 5))
    prior.add_parameter("b", dist=stats.norm(0, 2))
    prior.add_parameter("c", dist=3.0)

    def likelihood(named):
        return normal(np.array([named["a"], named["b"]]), named["c"] - 2, 0.5)

    result = mpmc.sample_with_prior(0, likelihood, prior, **CHEAP)
    assert_evidence(result, stats.norm(0, math.hypot(2, 0.5)).logpdf(1) - math.log(10))
    assert set(result.samples) == {"a", "b", "c"}


def test_a_problem_shaped_as_for_ultranest():
    t = np.linspace(-3, 3, 30)
    y = 5 * np.exp(-(t**2) / 2) + np.random.default_rng(0).normal(0, 0.5, len(t))

    def transform(cube):
        params = cube.copy()
        params[0] = cube[0] * 4 - 2
        params[1] = 10 ** (cube[1] * 3 - 1)
        return params

    def likelihood(params):
        location, amplitude = params
        return -0.5 * (((amplitude * np.exp(-((t - location) ** 2) / 2) - y) / 0.5) ** 2).sum()

    grid = np.linspace(0.35, 0.65, 151), np.linspace(0.5, 0.65, 151)
    values = [[likelihood(transform(np.array([a, b]))) for b in grid[1]] for a in grid[0]]
    exact = special.logsumexp(values) + math.log(0.002 * 0.001)
    assert_evidence(mpmc.sample_with_prior(0, likelihood, transform, dim=2, **CHEAP), exact)


@pytest.mark.parametrize(
    "returns", [lambda u: None, tuple, lambda u: {"a": u[0], "b": u[1]}], ids=["None", "tuple", "dict"]
)
def test_a_transform_may_work_in_place_and_return_any_container(returns):
    def transform(u):
        u[0], u[1] = stats.norm.ppf(u[0]), 10 * u[1]
        return returns(u)

    def likelihood(x):
        return normal(np.array(list(x.values())) if isinstance(x, dict) else x, np.array([0, 5]), 1)

    with pytest.warns(mpmc.UnreliableResultWarning):
        result = mpmc.sample_with_prior(0, likelihood, transform, dim=2, max_evaluations=1500)
    assert abs(result.log_evidence - stats.norm(0, 2**0.5).logpdf(0) + math.log(10)) < 5 * result.log_evidence_se


SCALARS = {
    "norm": stats.norm(1, 2),
    "uniform": stats.uniform(-1, 3),
    "beta": stats.beta(0.5, 0.5),
    "cauchy": stats.cauchy(1, 2),
    "chi2": stats.chi2(df=3),
    "expon": stats.expon(1, scale=2),
    "gamma": stats.gamma(a=0.3, scale=2),
    "laplace": stats.laplace(1, 2),
    "logistic": stats.logistic(loc=1),
    "t": stats.t(3, 1, 2),
    "truncnorm": stats.truncnorm(-1, np.inf, 2, 3),
    "loguniform": stats.loguniform(1e-10, 1e10),
    "vonmises": stats.vonmises(2.0, loc=1),
    "histogram": stats.rv_histogram((np.array([1, 5, 2]), np.arange(4.0))),
}


@pytest.mark.parametrize("name", SCALARS)
def test_each_map_carries_the_whole_prior_and_is_the_same_in_jax(name):
    assert set(SCALARS) >= _ALSO_IN_JAX
    part, z = read_part(SCALARS[name], name, False), np.linspace(-9, 9, 36_001)
    x, log_density = part.many(z)
    mass = integrate.cumulative_trapezoid(np.exp(log_density), z, initial=0)
    np.testing.assert_allclose(mass[2000::2000], SCALARS[name].cdf(x[2000::2000]), atol=5e-4)
    traced = jax.jit(jax.vmap(jax.value_and_grad(lambda z: part.one(z)[1])))(z[10_030:26_000:1111])
    np.testing.assert_allclose(traced[0], log_density[10_030:26_000:1111], atol=1e-6)
    slopes = (part.many(z + 1e-6)[1] - part.many(z - 1e-6)[1]) / 2e-6
    np.testing.assert_allclose(traced[1], slopes[10_030:26_000:1111], atol=1e-2)


@pytest.mark.parametrize("density", [normal, jax_normal])
def test_scipy_distributions_with_fixed_parameters_and_derived_values(density):
    prior = {"mean": stats.norm(np.zeros(2), 2), "rate": stats.lognorm(0.5), "sd": 0.5, "copies": 2}

    def likelihood(theta, y):
        value = sum(density(y, theta["mean"], theta["sd"]) for _ in range(theta["copies"])) - theta["rate"]
        return value, {"twice": 2 * theta["rate"]}

    y = np.array([1.0, -1.0])
    result = mpmc.sample_with_prior(0, likelihood, prior, (y,), has_aux=True, gradient=density is jax_normal, **CHEAP)
    each = stats.multivariate_normal([0, 0], 4 + 0.25 * np.eye(2)).logpdf([1, 1])
    assert_evidence(result, 2 * each + math.log(prior["rate"].expect(lambda rate: np.exp(-rate))))
    assert_mean(result, lambda theta: theta["mean"], y * 8 / 8.25)
    np.testing.assert_allclose(result.aux["twice"], 2 * result.samples["rate"])
    assert (result.samples["sd"] == 0.5).all()
    first = {name: rows[0] for name, rows in jax.device_get(result.samples).items()}
    log_prior = prior["mean"].logpdf(first["mean"]).sum() + prior["rate"].logpdf(first["rate"])
    np.testing.assert_allclose(result.log_density[0], likelihood(first, y)[0] + log_prior)


@pytest.mark.parametrize("xp", [np, jnp], ids=["numpy", "jax"])
def test_numpyro_distributions(xp):
    dist = pytest.importorskip("numpyro").distributions
    prior, counts = [dist.Dirichlet(np.ones(3)), dist.Gamma(2.0, 1.0), 3.0], np.array([2.0, 5.0, 1.0])

    def likelihood(theta):
        return xp.sum(counts * xp.log(theta[0])) - theta[2] * theta[1]

    with jax.enable_x64(False):
        result = mpmc.sample_with_prior(0, likelihood, prior, gradient=xp is jnp, **ESS)
    assert_evidence(result, special.gammaln(counts + 1).sum() - special.gammaln(11) + math.log(2 / 16))
    assert_mean(result, lambda theta: theta[0], (counts + 1) / 11)


@pytest.mark.parametrize(
    ("prior", "centre", "sd"),
    [
        (stats.norm(), 60.0, 0.01),
        (stats.expon(), 2000.0, 0.1),
        (stats.uniform(-1000, 2000), 321.0, 1e-3),
        (stats.loguniform(1e-12, 1e12), 1e-9, 1e-15),
    ],
    ids=["normal tail", "exponential tail", "narrow", "narrow in logs"],
)
@pytest.mark.parametrize("density", [normal, jax_normal])
def test_a_posterior_far_out_or_very_narrow_with_x64_off(prior, centre, sd, density):
    offsets = np.linspace(-10, 10, 2001)
    exact = special.logsumexp(prior.logpdf(centre + sd * offsets) + stats.norm.logpdf(offsets)) + math.log(0.01)
    with jax.enable_x64(False):
        assert_evidence(mpmc.sample_with_prior(0, lambda x: density(x, centre, sd), prior, **ESS), exact)


@pytest.mark.parametrize(("centre", "reached"), [(-20.0, True), (6.5, True), (12.0, False)])
def test_a_tail_is_right_as_far_as_the_cube_resolves_it_and_flagged_beyond(centre, reached, recwarn):
    result = mpmc.sample_with_prior(0, lambda x: normal(x, centre, 0.1), special.ndtri, dim=1, **CHEAP)
    if reached:
        assert_evidence(result, stats.norm(0, math.hypot(1, 0.1)).logpdf(centre))
    else:
        assert not result.reliable
        assert [warning.category for warning in recwarn] == [mpmc.UnreliableResultWarning]


@pytest.mark.parametrize(
    "prior", [lambda u: 200 * u - 100, stats.uniform(np.full(2, -100), 200)], ids=["cube", "scipy"]
)
def test_the_search_covers_the_whole_prior(prior):
    def likelihood(x):
        return jnp.logaddexp(jax_normal(x, -90.0, 1.0), jax_normal(x, 80.0, 0.5))

    assert_evidence(mpmc.sample_with_prior(0, likelihood, prior, dim=2, **ESS), math.log(2 / 200**2))


@pytest.mark.parametrize(
    ("prior", "periodic"),
    [
        (lambda u: np.array([2 * np.pi * u[0], special.ndtri(u[1])]), [0]),
        (lambda u: np.array([2 * np.pi * u[0], special.ndtri(u[1])]), [True, False]),
        ([stats.uniform(0, 2 * np.pi), stats.norm()], [0]),
        ({"angle": stats.uniform(0, 2 * np.pi), "b": stats.norm()}, ["angle"]),
        ({"angle": stats.uniform(0, 2 * np.pi), "b": stats.norm()}, {"angle": True}),
    ],
)
def test_a_periodic_parameter_with_its_mode_on_the_seam(prior, periodic):
    def likelihood(x):
        return 30 * math.cos(x["angle"] if isinstance(x, dict) else x[0])

    result = mpmc.sample_with_prior(0, likelihood, prior, dim=2, periodic=periodic, **CHEAP)
    assert_evidence(result, math.log(special.i0(30)))
    assert result.summary()["sd"][0] == pytest.approx(30**-0.5, rel=0.1)


def test_a_discrete_and_a_correlated_prior():
    prior = {"k": stats.poisson(3), "x": stats.multivariate_normal([1, 0], [[1, 0.5], [0.5, 2]])}
    result = mpmc.sample_with_prior(0, lambda theta: normal(theta["x"][0], theta["k"], 2), prior, **ESS)
    k = np.arange(40)
    assert_evidence(result, math.log(prior["k"].pmf(k) @ stats.norm(1, 5**0.5).pdf(k)))


def test_a_discrete_prior_flags_mass_beyond_its_quantiles():
    with pytest.warns(mpmc.UnreliableResultWarning):
        result = mpmc.sample_with_prior(0, lambda k: -0.5 * (k - 40) ** 2, stats.poisson(3), **CHEAP)
    assert result.status == mpmc.Status.UNRESOLVED_BOUND


def test_a_fixed_parameter_may_be_infinite():
    result = mpmc.sample_with_prior(0, lambda theta: normal(min(theta), 0, 1), [stats.norm(), np.inf], **CHEAP)
    assert_evidence(result, stats.norm(0, 2**0.5).logpdf(0))


def test_a_jax_likelihood_with_a_numpy_transform():
    result = mpmc.sample_with_prior(0, lambda x: jax_normal(x.at[0].add(1), 0, 1.0), stats.norm.ppf, dim=2, **CHEAP)
    assert_evidence(result, stats.norm(0, 2**0.5).logpdf([1, 0]).sum())


@pytest.mark.parametrize("prior", [stats.norm(), jax.scipy.special.ndtri], ids=["scipy", "jax"])
def test_a_numpy_likelihood_that_swallows_errors_never_sees_a_tracer(prior):
    def likelihood(x):
        try:
            return normal(np.asarray(x), 0, 1)
        except Exception:
            return -np.inf

    assert_evidence(mpmc.sample_with_prior(0, likelihood, prior, dim=1, **CHEAP), stats.norm(0, 2**0.5).logpdf(0))


def test_data_that_were_rounded_to_float32_are_flagged():
    with jax.enable_x64(False), pytest.warns(mpmc.UnreliableResultWarning, match="jax_enable_x64"):
        y = jnp.asarray(2459000.123 + np.random.default_rng(0).normal(0, 0.1, 20))
        result = mpmc.sample_with_prior(0, lambda t: jax_normal(y, t, 0.1), stats.norm(2459000, 1), **CHEAP)
    assert result.status == mpmc.Status.COARSE_PRECISION


@pytest.mark.parametrize("prior", [stats.norm(np.zeros(2), 2), lambda u: 2 * stats.norm.ppf(u)], ids=["scipy", "cube"])
def test_a_black_box_gives_its_gradient_and_a_wrong_one_is_refused(prior):
    def box(factor):
        return mpmc.blackbox(lambda x: (normal(x, 1, 1), factor * (1 - x)), with_gradient=True)

    result = mpmc.sample_with_prior(0, box(1), prior, dim=2, gradient=True, **CHEAP)
    assert_evidence(result, 2 * stats.norm(0, 5**0.5).logpdf(1))
    with pytest.raises(ValueError, match=r"finite differences in x\[1\]"):
        mpmc.sample_with_prior(0, box(np.array([1, -1])), prior, dim=2)


def test_pools_checkpoints_warm_starts_and_files(tmp_path):
    prior, seen = {"x": stats.norm(0, 3), "y": stats.expon()}, []

    def likelihood(theta):
        seen.append(theta["y"])
        return normal(theta["x"], 1, 1) - theta["y"]

    exact, options = stats.norm(0, 10**0.5).logpdf(1) - math.log(2), CHEAP | {"checkpoint": tmp_path / "fit.npz"}
    with ThreadPoolExecutor(2) as pool, pytest.warns(mpmc.UnreliableResultWarning):
        box = mpmc.blackbox(likelihood, executor=pool)
        early = mpmc.sample_with_prior(0, box, prior, callback=lambda progress: progress.ess > 0, **options)
    assert early.num_evaluations == len(seen) and min(seen) > 0
    resumed = mpmc.sample_with_prior(0, likelihood, prior, **options)
    assert resumed.log_evidence == mpmc.sample_with_prior(0, likelihood, prior, **CHEAP).log_evidence
    assert repr(mpmc.load(tmp_path / "fit.npz")) == repr(resumed)
    warm = mpmc.sample_with_prior(1, likelihood, prior, initial=resumed, **CHEAP)
    assert_evidence(warm, exact)
    assert_evidence(mpmc.combine([resumed, warm]), exact)
    mpmc.save(tmp_path / "result.npz", warm)
    assert repr(mpmc.load(tmp_path / "result.npz")) == repr(pickle.loads(pickle.dumps(warm))) == repr(warm)


@pytest.mark.parametrize(
    ("prior", "options", "error", "words"),
    [
        (lambda u: u, {}, TypeError, "needs dim"),
        (lambda u: "x", {"dim": 1}, TypeError, "must return an array"),
        (lambda u: u, {"dim": 2, "periodic": [2]}, ValueError, "from 0 to 1"),
        (lambda u: u, {"dim": 1, "initial": np.full((3, 1), 2.0)}, ValueError, "unit cube"),
        ({"a": (0, 1)}, {}, ValueError, "at least one distribution"),
        ({"a": "normal"}, {}, TypeError, "prior of a must be"),
        ({"a": stats.gamma}, {}, TypeError, "must be frozen"),
        ({"a": stats.norm(0, -1)}, {}, ValueError, "invalid parameters"),
        ({"a": stats.norm()}, {"dim": 2}, ValueError, "1 free dimensions"),
        ({"a": stats.norm()}, {"periodic": ["a"]}, ValueError, "two finite ends"),
        ({"a": stats.norm()}, {"periodic": ["b"]}, ValueError, "must name free parameters"),
        ({"a": stats.norm()}, {"bounds": (0, 1)}, TypeError, "the prior sets it"),
    ],
)
def test_bad_input_is_named(prior, options, error, words):
    with pytest.raises(error, match=words):
        mpmc.sample_with_prior(0, lambda _: 0.0, prior, **options)


def test_an_error_in_the_likelihood_names_its_own_parameters():
    with pytest.raises(KeyError) as caught:
        mpmc.sample_with_prior(0, lambda theta: theta["b"], {"a": stats.norm(100, 1e-3)})
    assert "{'a': 100.0" in caught.value.__notes__[0] or "{'a': 99.9" in caught.value.__notes__[0]
    assert len(caught.value.__notes__) == 1  # and no advice on tails


def test_a_checkpoint_holds_and_resumes_parameters_of_the_users_own_class(tmp_path):
    @jax.tree_util.register_dataclass
    @dataclasses.dataclass
    class Star:
        mass: float

    def fit():
        return mpmc.sample_with_prior(0, lambda star: normal(star.mass, 100, 1), prior, **CHEAP, checkpoint=path)

    prior, path = Star(stats.uniform(50, 100)), tmp_path / "fit.npz"
    first = fit()
    np.testing.assert_array_equal(fit().samples.mass, first.samples.mass)
    assert_mean(mpmc.load(path, like=Star(0.0)), lambda star: star.mass, 100)
    assert_mean(first, lambda star: 1.0 if star.mass > 100 else np.exp(-np.inf), 0.5)  # not JAX code


def test_habits_from_other_samplers_are_named():
    with pytest.raises(TypeError, match="key must be"):
        mpmc.sample_with_prior(np.sum, np.exp, 2)
    with pytest.raises(TypeError, match="dim=2"):
        mpmc.sample_with_prior(0, np.sum, np.exp, 2)
    with pytest.raises(ValueError, match="Sum its terms"):
        mpmc.sample_with_prior(0, np.square, np.exp, dim=2)
    with pytest.warns(UserWarning, match=r"prior of a, \(-1, 3\), .*uniform\(-1, 4\)"):
        mpmc.sample_with_prior(0, lambda _: 0.0, {"a": (-1, 3), "b": stats.norm()}, target_ess=100)
