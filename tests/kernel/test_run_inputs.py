"""Untidy inputs give the same result as clean ones, and wrong ones an error that names them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from core_cases import assert_trees_close, assert_within_errors, normal, normal_args, start
from scipy import stats

import mpmc_jax as mpmc

DATA = [1, 3, 2]


def log_posterior(theta, data, prior_sd):
    return -0.5 * (jnp.sum((data - theta) ** 2) + (theta / prior_sd) ** 2)  # of shape (1,), as p = 1 invites


def fit(key=None, mixture=None, data=None, prior_sd=2.0, num_samples=1000):
    key = jax.random.key(7) if key is None else key
    mixture = mpmc.GaussianMixture(jnp.ones(1), jnp.ones((1, 1)), jnp.ones((1, 1, 1))) if mixture is None else mixture
    data = jnp.array(DATA, float) if data is None else data
    return mpmc.run(key, log_posterior, mixture, num_samples, 3, (data, prior_sd))


@pytest.mark.slow
def test_one_dimension_and_one_component():
    result = fit()
    assert result.reliable
    assert_within_errors(*result.expectation(), 6 / 3.25)
    log_z = stats.multivariate_normal(cov=np.eye(3) + 4).logpdf(DATA) + 2 * np.log(2 * np.pi) + np.log(2)
    assert_within_errors(result.log_evidence, result.log_evidence_se, log_z)


UNTIDY = {
    "int seed": lambda pd: {"key": 7},
    "NumPy seed": lambda pd: {"key": np.int64(7)},
    "JAX seed": lambda pd: {"key": jnp.array(7)},
    "old key": lambda pd: {"key": jax.random.PRNGKey(7)},
    "old key in NumPy": lambda pd: {"key": np.asarray(jax.random.PRNGKey(7))},
    "lists of ints": lambda pd: {"mixture": mpmc.GaussianMixture([5], [[1]], [[[1]]]), "data": DATA},
    "pandas mixture": lambda pd: {"mixture": mpmc.GaussianMixture(pd.Series([1]), pd.DataFrame([[1]]), [[[1]]])},
    "NumPy data": lambda pd: {"data": np.array(DATA, float), "prior_sd": np.float64(2)},
    "Series": lambda pd: {"data": pd.Series(DATA, index=[9, 8, 7], dtype=float)},
    "nullable Series": lambda pd: {"data": pd.Series(DATA, dtype="Float64")},
    "unmasked array": lambda pd: {"data": np.ma.masked_invalid(np.array(DATA, float))},
    "whole float count": lambda pd: {"num_samples": 1e3},
    "NumPy count": lambda pd: {"num_samples": np.int32(1000)},
}


@pytest.mark.parametrize("form", UNTIDY)
@pytest.mark.slow
def test_untidy_inputs_give_the_clean_result(form):
    assert_trees_close(fit(**UNTIDY[form](pytest.importorskip("pandas"))), fit(), 1e-10)


def test_args_may_hold_anything():
    def log_density(x, settings, count, cast, key):
        assert (settings["name"], settings["nothing"], count) == ("a", None, 2) and jax.random.normal(key).shape == ()
        return -cast(x[:count] @ settings["table"] @ x)

    args = ({"name": "a", "nothing": None, "table": [[1, 0], [0, 1]]}, 2, jnp.float64, jax.random.key(0))
    assert jax.eval_shape(lambda: mpmc.run(0, log_density, start(), 10, 1, args)).samples.shape == (10, 2)


def assign(x, *_):
    x[0] = 0
    return x.sum()


BAD_OPTIONS = [
    ({"num_samples": 0}, ValueError, "num_samples must be at least 1; got 0"),
    ({"num_samples": -5}, ValueError, "num_samples must be at least 1; got -5"),
    ({"num_samples": 2.5}, TypeError, "num_samples must be an integer; got 2.5"),
    ({"num_samples": "many"}, TypeError, "num_samples must be an integer"),
    ({"num_samples": True}, TypeError, "num_samples must be an integer"),
    ({"num_samples": 10**12}, ValueError, "num_samples must be at most 2,147,483,647"),
    ({"batch_size": 0}, ValueError, "batch_size must be at least 1"),
    ({"em_passes": 0}, ValueError, "em_passes must be at least 1"),
    ({"tempering": 1.5}, ValueError, "tempering must be at least 0 and below 1; got 1.5"),
    ({"shrinkage": -1}, ValueError, "shrinkage must be at least 0"),
    ({"shrinkage": np.nan}, ValueError, "shrinkage must be at least 0"),
    ({"shrinkage": True}, TypeError, "shrinkage must be one number"),
    ({"rao_blackwell": "no"}, TypeError, "rao_blackwell must be True or False; got 'no'"),
    ({"defensive": 0.1}, TypeError, "defensive must be a mixture.*float"),
    ({"defensive": start(3)}, ValueError, "defensive must have the mixture's 2 dimensions; got 3"),
    ({"defensive": mpmc.BernoulliMixture([1], [[0.5, 0.5]])}, TypeError, "mixture and defensive"),
    ({"defensive": start(), "defensive_weight": 1}, ValueError, "defensive_weight must be .* below 1; got 1"),
    ({"defensive": start(), "defensive_weight": None}, TypeError, "defensive_weight must be one number"),
    ({"defensive": start(), "defensive_weight": [0.1]}, TypeError, "defensive_weight must be one number"),
    ({"defensive": start(), "defensive_weight": lambda t: jnp.ones(2)}, ValueError, r"defensive_weight .* \(2,\)"),
    ({"adapt_nu": True}, TypeError, "adapt_nu=True needs a StudentTMixture; got GaussianMixture"),
    ({"focus": 3}, TypeError, "focus must be a function"),
    ({"like": {"a": np.zeros(3)}}, ValueError, "like must hold 2 numbers.*got 3"),
    ({"mesh": jax.devices}, TypeError, "mesh must be a jax.sharding.Mesh"),
    ({"num_sample": 10}, TypeError, "num_sample"),
    ({"key": 0.5}, TypeError, "key must be one JAX key or an integer seed"),
    ({"key": None}, TypeError, "key must be one JAX key"),
    ({"key": 2**70}, ValueError, "key must fit in 64 bits"),
    ({"key": np.arange(3)}, TypeError, r"key must be one JAX key.*\(3,\)"),
    ({"mixture": np.zeros(2)}, TypeError, "mixture must be a mixture.*ndarray"),
    ({"mixture": start(mu=np.zeros((4, 3, 2)))}, ValueError, r"needs one mixture.*\(4, 3\)"),
    ({"args": np.zeros(2)}, TypeError, r"args must be a tuple, as in args=\(data,\)"),
    ({"args": (np.ma.masked_equal([1, 2], 2),)}, ValueError, "args must have no masked entries"),
    ({"logdensity_fn": 3.0}, TypeError, "logdensity_fn must be a function.*float"),
    ({"logdensity_fn": lambda x, *_: -(x**2)}, ValueError, r"must return a scalar.*shape \(2,\)"),
    ({"logdensity_fn": lambda x, *_: None}, TypeError, "must return a scalar; got NoneType"),
    ({"logdensity_fn": lambda x, *_: x[0] * 1j}, TypeError, "must return a real number"),
    ({"logdensity_fn": lambda x, *_: np.exp(x).sum()}, TypeError, "blackbox"),
    ({"logdensity_fn": lambda x, *_: stats.norm.logpdf(x).sum()}, TypeError, "blackbox"),
    ({"logdensity_fn": lambda x, *_: 0.0 if x[0] > 0 else -np.inf}, TypeError, "blackbox"),
    ({"logdensity_fn": lambda x, *_: float(x[0])}, TypeError, "blackbox"),
    ({"logdensity_fn": assign}, TypeError, "blackbox"),
    ({"args": normal_args(np.zeros(3))}, TypeError, r"one position of shape \(2,\)"),
]


def by_kernel(key, logdensity_fn, mixture, **options):
    algorithm = mpmc.MPMC(logdensity_fn, **options)
    return algorithm.step(key, algorithm.init(mixture))


def good_arguments():
    return {"key": 0, "logdensity_fn": normal, "mixture": start(), "args": normal_args()}


@pytest.mark.parametrize(("change", "error", "message"), BAD_OPTIONS, ids=[row[2] for row in BAD_OPTIONS])
def test_bad_arguments_are_named_by_run_and_by_the_kernel(change, error, message):
    for driver in (mpmc.run, by_kernel):
        with pytest.raises(error, match=message):
            driver(**good_arguments() | change)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"num_steps": -1}, "num_steps must be at least 0; got -1"),
        ({"num_final_samples": 0}, "num_final_samples must be at least 1"),
        ({"tolerance": -0.1}, "tolerance must be at least 0"),
        ({"mixture": start(1000, 1), "num_final_samples": 2e9}, r"[\d,.]+ GiB.*Lower num_final_samples"),
        ({"num_samples": 1e8, "num_steps": 10**5, "recycle": True}, "GiB.*turn recycle off"),
        ({"mixture": start(1000, 1), "num_samples": 2e9, "num_final_samples": 9, "em_passes": 2}, "GiB.*em_passes"),
        ({"num_steps": 1e12}, "history.*GiB.*Lower num_steps"),
    ],
)
def test_bad_or_oversized_schedules_are_refused_before_tracing(change, message):
    with pytest.raises(ValueError, match=message):
        mpmc.run(**good_arguments() | change | {"logdensity_fn": pytest.fail})


def test_a_traced_size_is_named():
    with pytest.raises(TypeError, match="num_samples sets an array size"):
        jax.jit(lambda n: mpmc.run(**good_arguments(), num_samples=n))(100)


def test_the_kernel_wants_a_state():
    with pytest.raises(TypeError, match="state must come from init or step; got GaussianMixture"):
        mpmc.MPMC(normal).step(0, start())


@pytest.mark.parametrize("make_key", [jax.random.key, jax.random.PRNGKey, int])
def test_one_key_is_not_taken_for_several(make_key):
    with pytest.raises(TypeError, match="keys must be a vector of JAX keys"):
        mpmc.replicate(make_key(0), normal, start(), args=normal_args())
