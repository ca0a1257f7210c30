"""Supports and forms of the libraries that models come from, each swept over its own list of distributions."""

import inspect
import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sample_cases import assert_solved
from scipy import stats
from scipy.stats._distr_params import distcont, distdiscrete

import mpmc_jax as mpmc
from mpmc_jax._edges.distributions import read_part
from mpmc_jax._edges.numpyro_sites import point_masses
from mpmc_jax._edges.numpyro_supports import within_support

CHEAP = {"target_ess": 1000}
# SciPy integrates or solves for each of their values, which takes from seconds to hours.
COSTLY = {"levy_stable", "studentized_range", "kstwo", "ksone", "genhyperbolic", "norminvgauss", "geninvgauss"}
COSTLY |= {"gausshyper", "irwinhall", "dpareto_lognorm", "recipinvgauss", "vonmises_line", "tukeylambda", "zipf"}
NEWER = {
    "truncated": stats.truncate(stats.Normal(), 0, 2),
    "exponentiated": stats.exp(stats.Normal()),
    "negated": -stats.exp(stats.Normal()),
    "a limit": stats.t(np.inf),
    "an upper bound": stats.truncnorm(-np.inf, 0),
}


def scipy_priors():
    listed = {name: values for name, values in [*distcont, *distdiscrete] if isinstance(name, str)}
    return {name: getattr(stats, name)(*values) for name, values in listed.items() if name not in COSTLY} | NEWER


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_each_of_scipys_distributions_has_all_its_mass_in_our_coordinates():
    z, spacing = np.linspace(-6, 6, 1201, retstep=True)
    wrong = []
    for name, prior in scipy_priors().items():
        with np.errstate(all="ignore"):
            x, log_density = read_part(prior, name, False).many(z)
        masses = np.nan_to_num(np.exp(log_density)) * spacing
        below = masses[x <= np.median(x)].sum()
        # The rectangle rule is good to half a cell, 0.002, at a jump of the density and at the median.
        if not (abs(masses.sum() - 1) < 0.004 and abs(below - prior.cdf(np.median(x))) < 0.006):
            wrong.append(name)
    assert wrong == []


@pytest.mark.parametrize("side", [-1, 1])
def test_a_prior_with_one_bound_reaches_far_into_its_tail(side):
    prior = {"x": stats.truncnorm(*sorted([0, side * np.inf]))}
    result = mpmc.sample_with_prior(0, lambda theta: -50 * (theta["x"] - 10 * side) ** 2, prior, **CHEAP)
    assert_solved(result, math.log(2 * 0.1 * math.sqrt(2 * math.pi)) + stats.norm(0, math.hypot(1, 0.1)).logpdf(10))


def test_a_limit_of_a_family_that_jax_has():
    assert_solved(mpmc.sample_with_prior(0, lambda theta: 0 * jnp.tanh(theta[0]), [stats.t(np.inf)], **CHEAP), 0)


def numpyro_scalars(dist):
    """Each class that can be built from plain numbers, and some that are built from others."""
    special = {"low": 0.5, "high": 2.0, "loc": 0.7, "probs": 0.4, "mean": 0.4, "asymmetry": 1.5, "quantile": 0.3}
    for name in dist.__all__:
        family = getattr(dist, name)
        if inspect.isclass(family) and issubclass(family, dist.Distribution):
            required = [one for one in inspect.signature(family).parameters.values() if one.default is one.empty]
            try:
                made = family(**{one.name: special.get(one.name, 2.5) for one in required}, validate_args=True)
                made._validate_args = False
                jax.eval_shape(made.log_prob, np.ones(3))
                if not (made.shape() or made.support.is_discrete or point_masses(made)):
                    yield name, made
            except Exception:  # it needs arrays or other distributions
                continue
    halves = dist.Categorical(np.array([0.3, 0.7]))
    yield "intervals", dist.MixtureGeneral(halves, [dist.Uniform(0.0, 1.0), dist.Uniform(1.5, 3.0)])
    yield "half lines", dist.MixtureGeneral(halves, [dist.Pareto(2.0, 3.0), dist.Pareto(0.5, 3.0)])
    yield "chain", dist.TransformedDistribution(dist.Uniform(validate_args=False), dist.transforms.ExpTransform())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_each_of_numpyros_distributions_integrates_to_one_over_the_support_that_we_give_it():
    dist = pytest.importorskip("numpyro.distributions")
    t, spacing = np.linspace(-9, 9, 36_001, retstep=True)
    families = {name: within_support(one) for name, one in numpyro_scalars(dist)}
    families.pop("VonMises")  # on a circle
    assert len(families) > 25

    def total(one):
        transform = dist.biject_to(one.support)
        x = transform(jnp.sinh(t))
        masses = jnp.exp(one.log_prob(x) + transform.log_abs_det_jacobian(np.sinh(t), x))
        return jnp.nan_to_num(masses, posinf=0) @ np.cosh(t) * spacing

    totals = jax.jit(lambda: {name: total(one) for name, one in families.items()})()
    assert [name for name, value in totals.items() if not abs(value - 1) < 0.002] == []


@pytest.mark.slow
def test_numpyro_with_a_mixture_of_supports_bounded_data_and_angles_in_a_plate():
    numpyro = pytest.importorskip("numpyro")
    dist, y = numpyro.distributions, np.array([1.0, 2.5, 4.0])

    def model():
        parts = [dist.Uniform(0, 1), dist.Uniform(1, 3)]
        x = numpyro.sample("x", dist.MixtureGeneral(dist.Categorical(np.array([0.3, 0.7])), parts))
        numpyro.sample("near", dist.Normal(x), obs=2.0)
        top = numpyro.sample("top", dist.Uniform(1, 10))
        numpyro.sample("checked", dist.Uniform(0, top, validate_args=True), obs=y[:2])
        numpyro.sample("unchecked", dist.Uniform(0, top, validate_args=False), obs=y[2])
        numpyro.deterministic("a_ratio", x / top)
        with numpyro.plate("n", 2), numpyro.handlers.reparam(config={"angle": numpyro.infer.reparam.CircularReparam()}):
            numpyro.sample("angle", dist.VonMises(0.0, 3.0))

    result = mpmc.sample_numpyro(0, model, **CHEAP)
    near = np.diff(stats.norm(2).cdf([0, 1, 3])) @ [0.3, 0.35]
    assert_solved(result, math.log(near * (4.0**-2 - 10.0**-2) / 18))
    pytest.importorskip("matplotlib").use("Agg")
    from mpmc_jax import plot

    titles = [axes.get_xlabel() for axes in plot.corner(result).axes if axes.get_xlabel()]
    assert titles.index("x") < titles.index("a_ratio")


@pytest.mark.slow
def test_a_support_that_its_own_draws_leave_is_refused():
    numpyro = pytest.importorskip("numpyro")

    class Mislabelled(numpyro.distributions.Normal):
        support = numpyro.distributions.constraints.positive

    with pytest.raises(ValueError, match=r"draws from the prior of 'x' lie outside the support"):
        mpmc.sample_numpyro(0, lambda: numpyro.sample("x", Mislabelled(1.0, 1.0)))


@pytest.mark.slow
@pytest.mark.versioned
def test_pymc_with_orders_chains_and_named_dims():
    pm = pytest.importorskip("pymc")
    dims, transforms = pytest.importorskip("pymc.dims"), pm.distributions.transforms
    with pm.Model(coords={"group": [0, 1]}) as model:
        pm.Dirichlet("shares", np.ones(3), transform=transforms.ordered, initval=[0.2, 0.3, 0.5])
        pm.VonMises("wrapped_twice", 0, 2, transform=transforms.circular)
        dims.HalfNormal("named", 1.0, dims="group")
        pm.Normal("halved", 0, 1, transform=transforms.log, initval=1.0)
    with pytest.warns(UserWarning, match="prior of 'halved' lie outside the support that its transform allows"):
        result = mpmc.sample_pymc(0, model, **CHEAP)
    assert_solved(result, -math.log(6 * 2))
    assert np.all(np.diff(result.resample(0, 500)["shares"]) >= 0)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_each_of_pymcs_distributions_lies_within_its_transform():
    pm = pytest.importorskip("pymc")
    from mpmc_jax._edges.pymc_graphs import is_restricted, unreached_draws

    given = {"alpha": 2.5, "beta": 2.0, "nu": 4.0, "lam": 1.5, "mu": 0.7, "sigma": 0.8, "lower": 0.5, "upper": 2.0}
    given |= {"b": 1.5, "a": 2.0, "m": 1.0, "kappa": 1.5, "c": 1.0}
    with pm.Model() as model:
        for name in pm.distributions.continuous.__all__:
            family = getattr(pm, name)
            names = [one for one in inspect.signature(family.dist).parameters if one in given]
            for count in range(min(len(names), 4), 0, -1):  # some take either of two sets of parameters
                try:
                    family(name, **{one: given[one] for one in names[:count]})
                    break
                except (TypeError, ValueError, ImportError):
                    continue
    rvs = [rv for rv in model.free_RVs if rv.name != "PolyaGamma"]  # which needs another package
    unreached = unreached_draws(model, rvs)
    assert len(unreached) > 12 and not any(is_restricted(model, rv) for rv in rvs)
    assert [name for name, flags in unreached.items() if flags.any()] == []


@pytest.fixture
def run_bilby(tmp_path):
    bilby = pytest.importorskip("bilby")

    def run(log_likelihood, priors):
        class Likelihood(bilby.Likelihood):
            def log_likelihood(self, parameters=None):
                return log_likelihood(parameters)

        return bilby.run_sampler(Likelihood(), priors, sampler="mpmc", seed=1, save=False, outdir=tmp_path, **CHEAP)

    return bilby.prior, run


@pytest.mark.slow
def test_bilby_with_conditions_in_a_plain_dict_and_a_category(run_bilby):
    kinds, run = run_bilby
    priors = {
        "a": kinds.Gaussian(0, 1),
        "b": kinds.ConditionalDeltaFunction(lambda reference, a: {"peak": 2 * a}, peak=0.0),
        "c": kinds.ConditionalGaussian(lambda reference, a: {"mu": a, "sigma": 1.0}, mu=0.0, sigma=1.0),
        "k": kinds.Categorical(2),
    }
    result = run(lambda theta: -((theta["b"] + theta["c"] - [3, 1][int(theta["k"])]) ** 2) / 2, priors)
    exact = math.log(stats.norm(0, math.sqrt(11)).pdf([3, 1]).mean() * math.sqrt(2 * math.pi))
    assert abs(result.log_evidence - exact) < 4.5 * result.log_evidence_err
    np.testing.assert_allclose(result.posterior["b"], 2 * result.posterior["a"])
    assert result.nested_samples["k"].dtype.kind == "i"


@pytest.mark.slow
def test_bilby_bounds_that_its_rescale_ignores_are_honoured(run_bilby):
    kinds, run = run_bilby
    joint = kinds.MultivariateGaussianDist(["a", "b"], mus=[[0, 0]], sigmas=[[1, 1]], bounds=[(0, 9), (-9, 9)])
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        result = run(lambda theta: -theta["a"], {name: kinds.MultivariateGaussian(joint, name) for name in "ab"})
    assert result.posterior["a"].min() >= 0
    assert abs(result.log_evidence - (0.5 + math.log(2 * stats.norm.sf(1)))) < 4.5 * result.log_evidence_err


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_each_of_bilbys_priors_rescales_into_its_own_support(tmp_path):
    bilby = pytest.importorskip("bilby")
    from mpmc_jax.bilby import MPMC

    given = {"minimum": 0.5, "maximum": 2.0, "ncategories": 3, "values": [1, 4], "nu": 3}
    priors = {}
    for name, family in inspect.getmembers(bilby.core.prior.analytical, inspect.isclass):
        if issubclass(family, bilby.core.prior.Prior) and family is not bilby.core.prior.Prior:
            required = [one.name for one in inspect.signature(family).parameters.values() if one.default is one.empty]
            required += ["mu"] if name == "FermiDirac" else []
            priors[name] = family(**{one: given.get(one, 1.5) for one in required})

    class Flat(bilby.Likelihood):
        def log_likelihood(self, parameters=None):
            return 0.0

    sampler = MPMC(Flat(), bilby.core.prior.PriorDict(priors), outdir=tmp_path)
    assert len(sampler.search_parameter_keys) > 20 and sampler._allowed_share() == (1, 0)
    assert {"Categorical", "DiscreteValues"} <= set(sampler._problem.integers)
