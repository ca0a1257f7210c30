import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from closed_forms import COUNTS, Y, assert_evidence, assert_means, conjugate_model
from scipy import stats

import mpmc_jax as mpmc
from mpmc_jax._base.program import Program
from mpmc_jax._edges.numpyro import _NumPyroModel

numpyro = pytest.importorskip("numpyro")
dist, constraints = numpyro.distributions, numpyro.distributions.constraints


def conjugate(y, counts=None):
    """The model that `closed_forms.conjugate_model` solves."""
    precision = numpyro.sample("precision", dist.Gamma(6.0, 3.0))
    sd = numpyro.deterministic("sd", precision**-0.5)
    mean = numpyro.sample("mean", dist.Normal(jnp.array([3.0]), sd / 2))
    numpyro.sample("y", dist.Normal(mean, sd), obs=y)
    shares = numpyro.sample("shares", dist.Dirichlet(np.array([2.0, 3.0, 5.0])))
    numpyro.sample("counts", dist.Multinomial(12, shares), obs=counts)
    numpyro.sample("below", dist.Uniform(0, precision))
    pair = numpyro.sample("pair", dist.ImproperUniform(constraints.ordered_vector, (), (2,)))
    numpyro.factor("pair_prior", dist.Normal().log_prob(pair).sum())


@pytest.fixture(scope="module")
def result():
    return mpmc.sample_numpyro(0, conjugate, Y, model_kwargs={"counts": COUNTS})


@pytest.mark.slow
def test_sites_and_evidence_match_the_closed_form(result):
    log_evidence, means = conjugate_model(Y, COUNTS)
    assert_evidence(result, log_evidence)
    assert_means(result, means)
    assert (result.samples["below"] < result.samples["precision"]).all()
    assert result.aux is None
    assert "mean[0]" in result.summary().names


@pytest.mark.slow
def test_a_second_dataset_and_a_warm_start_reuse_the_compiled_sampler(result, compilations):
    y, counts = Y[::-1] * 0.5 + 1, COUNTS[::-1]
    second = mpmc.sample_numpyro(1, conjugate, y, model_kwargs={"counts": counts})
    assert compilations == []
    assert_evidence(second, conjugate_model(y, counts)[0])
    warm = mpmc.sample_numpyro(2, conjugate, y, counts, initial=result)
    assert_evidence(warm, conjugate_model(y, counts)[0])


def log_joint(sites, y):
    latent = {name: value for name, value in sites.items() if name != "sd"}
    return numpyro.infer.util.log_density(conjugate, (y, COUNTS), {}, latent)[0]


@pytest.mark.slow
def test_the_result_can_be_saved_reweighted_and_pooled(result, tmp_path):
    mpmc.save(tmp_path / "result.npz", result)
    loaded = mpmc.load(tmp_path / "result.npz")
    assert repr(loaded) == repr(result)
    log_evidence, means = conjugate_model(Y + 0.1, COUNTS)
    changed = mpmc.reweight(loaded, log_joint, (Y + 0.1,))
    assert_evidence(changed, log_evidence)
    assert_means(changed, means)
    pooled = mpmc.combine([loaded, mpmc.sample_numpyro(1, conjugate, Y, COUNTS)])
    assert_evidence(pooled, conjugate_model(Y, COUNTS)[0])
    assert pooled.ess > 19_000
    pytest.importorskip("blackjax")
    with pytest.raises(ValueError, match="only the model knows"):
        mpmc.independent_metropolis(log_joint, loaded, (Y,))


@pytest.mark.slow
def test_discrete_sites_are_summed_out_and_both_modes_are_found():
    pytest.importorskip("funsor")
    from numpyro.infer.reparam import CircularReparam

    @numpyro.handlers.reparam(config={"angle": CircularReparam()})
    def model():
        x = numpyro.sample("x", dist.Normal(40, 10))
        with numpyro.plate("rows", 1):
            side = numpyro.sample("side", dist.Bernoulli(0.3))
            centre = numpyro.deterministic("centre", x + 20 * side)
            numpyro.sample("y", dist.Normal(centre, 0.1), obs=np.array([50.0]))
        numpyro.deterministic("count", side.sum())
        numpyro.sample("angle", dist.VonMises(3.1, 8.0))

    result = mpmc.sample_numpyro(0, model)
    assert set(result.samples) == {"x", "angle", "angle_unwrapped"}
    assert_evidence(result, stats.norm.logpdf(10, 0, math.hypot(10, 0.1)))
    share, error = result.expectation(lambda sites: sites["x"] < 40)
    assert abs(share - 0.3) < 4 * error


def test_data_from_anywhere_is_fresh_and_only_a_changed_model_recompiles():
    settings = {}

    def model(frame):
        x = numpyro.sample("x", dist.Normal(0, settings["sd"]))
        numpyro.sample("y", dist.Normal(x), obs=np.unique(frame["y"]) + settings["shift"])

    programs = []
    for settings["sd"], settings["shift"] in ((1.0, np.zeros(2)), (1.0, np.ones(2)), (2.0, np.ones(2))):
        program = Program(_NumPyroModel(model, ({"y": [1.0, 2.0, 1.0]},), {}).evaluate, {"x": np.zeros(())})
        exact = stats.norm.logpdf(0.5, 0, settings["sd"]) + stats.norm.logpdf(settings["shift"] + [0.5, 1.5]).sum()
        assert jax.jit(lambda program: program({"x": np.array(0.5)}))(program)[0] == pytest.approx(exact)
        programs.append(jax.tree.structure(program))
    assert programs[0] == programs[1] != programs[2]


def test_a_scanned_site_has_its_jacobian_in_one_density_and_not_the_other():
    from numpyro.contrib.control_flow import scan

    def model():
        scan(lambda last, _: (numpyro.sample("x", dist.LogNormal(jnp.log(last), 1.0)), None), 1.0, None, length=3)

    converted, u = _NumPyroModel(model, (), {}), jnp.array([0.3, -0.2, 0.5])
    value, (sites, log_density) = converted.evaluate({"x": u})
    np.testing.assert_allclose(sites["x"], np.exp(u))
    assert value == pytest.approx(stats.norm.logpdf(np.diff(u, prepend=0)).sum())
    assert log_density == pytest.approx(value - u.sum())
    assert np.var(converted.draw_prior(jax.random.key(0), 1000)[0]["x"][:, 2]) == pytest.approx(
        3, rel=4 * math.sqrt(2 / 1000)
    )


def test_what_cannot_be_sampled_is_refused_by_name():
    def with_site(distribution):
        return lambda: (numpyro.sample("x", dist.Normal()), numpyro.sample("culprit", distribution))

    def subsampled():
        with numpyro.plate("culprit", 10, subsample_size=2):
            numpyro.sample("x", dist.Normal())

    for model in (with_site(dist.Poisson(3.0)), with_site(dist.Delta(1.0)), subsampled):
        with pytest.raises(ValueError, match="'culprit'"):
            mpmc.sample_numpyro(0, model)
    with pytest.raises((ValueError, ImportError), match="'culprit'"):  # a batch of them, outside any plate
        mpmc.sample_numpyro(0, with_site(dist.Bernoulli(np.full(3, 0.5))))
    with pytest.raises(ValueError, match="at least one continuous latent"):
        mpmc.sample_numpyro(0, lambda: numpyro.sample("y", dist.Normal(), obs=1.0))
    with pytest.raises(TypeError, match="bounds is not an option"):
        mpmc.sample_numpyro(0, with_site(dist.Normal()), bounds=(0, 1))
    with pytest.raises(ValueError, match="without 'culprit'"):
        mpmc.sample_numpyro(0, with_site(dist.Normal()), initial={"x": np.zeros(5)})


def tempered():
    with numpyro.handlers.scale(scale=3.0):
        numpyro.sample("rate", dist.Gamma(2.0, 1.0))


def scoped():
    with numpyro.handlers.scope(prefix="outer"), numpyro.handlers.scope(prefix="inner"):
        numpyro.sample("share", dist.Beta(2.0, 5.0))


def ragged():
    present = np.array([True, False, True])
    with numpyro.plate("groups", 3), numpyro.handlers.mask(mask=present):
        numpyro.sample("n", dist.Poisson(numpyro.sample("rate", dist.Exponential(1.0))), obs=np.array([1, 0, 2]))
        numpyro.sample("unused", dist.Uniform(0, 5))


def flat_by_mask():
    numpyro.sample("y", dist.LogNormal(jnp.log(numpyro.sample("x", dist.Exponential(1.0).mask(False)))), obs=1.0)


def partly_observed():
    rate = numpyro.sample("rate", dist.Gamma(2.0, 1.0))
    with numpyro.plate("rows", 3):
        numpyro.sample("wait", dist.Exponential(rate), obs=np.array([0.5, 9, 1.5]), obs_mask=np.array([1, 0, 1], bool))


def partly_observed_coins():
    chance = numpyro.sample("chance", dist.Beta(1.0, 1.0))
    with numpyro.plate("rows", 3):
        numpyro.sample("heads", dist.Bernoulli(chance), obs=np.array([1, 0, 1]), obs_mask=np.array([1, 0, 1], bool))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "evidence"),
    [
        *((tempered, 6 / 3**4), (scoped, 1), (ragged, 1 / 4 / 8), (flat_by_mask, math.exp(0.5))),
        *((partly_observed, 6 / 3**4), (partly_observed_coins, 1 / 3)),
    ],
)
def test_handlers_leave_the_evidence_right(model, evidence):
    result = mpmc.sample_numpyro(0, model, target_ess=4000)
    assert_evidence(result, math.log(evidence))
    if model in (tempered, scoped):
        sites = jax.tree.map(lambda leaf: leaf[0], result.samples)
        assert result.log_density[0] == pytest.approx(numpyro.infer.util.log_density(model, (), {}, sites)[0])


@pytest.mark.parametrize(
    "noise", [lambda: jax.random.normal(numpyro.prng_key()), np.random.default_rng(0).normal, lambda: np.random.rand(2)]
)
def test_a_model_that_draws_random_numbers_itself_is_refused(noise):
    with pytest.raises(ValueError, match="draws random numbers itself"):
        mpmc.sample_numpyro(
            0, lambda: numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal())), obs=noise())
        )


def test_a_param_may_start_at_random():
    _NumPyroModel(lambda: numpyro.sample("x", dist.Normal(numpyro.param("centre", jax.random.normal))), (), {})


def test_a_latent_with_point_masses_is_refused_by_name():
    with pytest.raises(ValueError, match="'rain' has point masses"):
        mpmc.sample_numpyro(0, lambda: numpyro.sample("rain", dist.HurdleGamma(0.3, 2.0, 1.0).expand([2])))


@pytest.mark.slow
@pytest.mark.parametrize("warm", [{"x": np.linspace(58, 62, 300)}, mpmc.GaussianMixture([1], [[60]], [[[1]]])])
def test_a_warm_start_in_one_mode_does_not_narrow_the_search(warm):
    def model():
        numpyro.sample("y", dist.Normal(jnp.abs(numpyro.sample("x", dist.Normal(40, 50))), 1), obs=60.0)

    exact = np.log(stats.norm.pdf([60, -60], 40, math.hypot(50, 1)).sum())
    assert_evidence(mpmc.sample_numpyro(0, model, initial=warm), exact)
