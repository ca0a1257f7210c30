import math
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mpmc_jax as mpmc
from mpmc_jax._targets.gradient_check import require_true_gradient
from mpmc_jax._targets.layout import Layout
from mpmc_jax._targets.space import Space

SD = np.array([0.1, 1.0, 10.0])
LOG_Z = np.log(SD * math.sqrt(2 * math.pi)).sum()


def gaussian(x, factor=1.0):
    return -0.5 * np.sum((x / SD) ** 2, -1), -factor * x / SD**2


@pytest.mark.parametrize("vectorized", [False, True])
def test_jax_differentiates_it_in_the_position_but_not_in_args(vectorized):
    def named(theta, y):
        return theta["a"] * y + np.sum(theta["b"] ** 2, -1), {"a": y + 0 * theta["a"], "b": 2 * theta["b"]}

    box = mpmc.blackbox(named, vectorized, with_gradient=True)
    points = {"a": jnp.arange(3.0), "b": jnp.arange(6.0).reshape(3, 2)}
    slopes = jax.jit(jax.vmap(jax.grad(lambda theta: 3 * box(theta, 2.0))))(points)
    np.testing.assert_allclose(slopes["a"], 6)
    np.testing.assert_allclose(slopes["b"], 6 * points["b"])
    with pytest.raises(ValueError, match="no gradient in its args"):
        jax.grad(lambda y: box({"a": 1.0, "b": jnp.ones(2)}, y))(2.0)


def test_sample_uses_it_and_counts_every_call():
    calls = []
    box = mpmc.blackbox(lambda x: calls.append(1) or gaussian(x), with_gradient=True)
    result = mpmc.sample(0, box, np.zeros(3), target_ess=1000, gradient=True)
    assert result.reliable and result.num_evaluations == len(calls)
    assert abs(result.log_evidence - LOG_Z) < 5 * result.log_evidence_se


def test_it_is_carried_through_bounds_fixed_coordinates_and_aux():
    from mpmc_jax._sample.region import Region
    from mpmc_jax._targets.host import Direct

    def value(x):
        return -jnp.sum(jnp.arange(1, 6) * jnp.cos(x))

    box = mpmc.blackbox(lambda x: (float(value(x)), np.arange(1, 6) * np.sin(x)), with_gradient=True)
    bounds = [0, None, -1, 0.5, 0], [None, 2, 3, 0.5, 2 * np.pi]
    space = Region.of(np.full(5, 0.5), 1, bounds, [False] * 4 + [True]).space
    u = np.random.default_rng(0).normal(size=(2, 4))
    exact = jax.vmap(jax.grad(lambda u: value(space.forward(u)[0]) + space.forward(u)[1]))(u)
    np.testing.assert_allclose(Direct(box, (), space, np.float64, None, None).raw_gradients(u)[1], exact)

    box = mpmc.blackbox(lambda x: ((gaussian(x)[0], x.sum()), gaussian(x)[1]), with_gradient=True)
    result = mpmc.sample(0, box, np.zeros(3), has_aux=True, target_ess=500, max_evaluations=10_000)
    np.testing.assert_allclose(result.aux, result.samples.sum(1))


class Tracked:
    """As a PyTorch tensor that requires a gradient: NumPy cannot read it until it has been detached."""

    def __init__(self, value):
        self.detach = lambda: SimpleNamespace(cpu=lambda: SimpleNamespace(numpy=lambda: np.asarray(value)))

    def __array__(self, *_, **__):
        raise RuntimeError("detach it first")


@pytest.mark.parametrize("vectorized", [False, True])
def test_the_value_the_gradient_and_aux_may_be_tensors(vectorized):
    def tracked(x):
        value, gradient = gaussian(x)
        return (Tracked(value), {"twice": Tracked(2 * x)}), Tracked(gradient)

    box = mpmc.blackbox(tracked, vectorized, with_gradient=True)
    result = mpmc.sample(0, box, np.zeros(3), has_aux=True, target_ess=500, max_evaluations=5000)
    assert abs(result.log_evidence - LOG_Z) < 5 * result.log_evidence_se
    np.testing.assert_allclose(result.aux["twice"], 2 * result.samples)


def test_laplace_uses_it():
    mixture = mpmc.laplace(0, mpmc.blackbox(gaussian, with_gradient=True), np.ones(3), gradient=True)
    np.testing.assert_allclose(np.diagonal(mixture.chol[0]), SD, rtol=0.05)


@pytest.mark.parametrize("driver", [mpmc.sample, mpmc.laplace])
@pytest.mark.parametrize("factor", [-1, 0, 1.1, np.nan])
def test_a_wrong_gradient_is_refused_by_coordinate_though_it_is_right_at_the_position(driver, factor):
    box = mpmc.blackbox(gaussian, with_gradient=True)
    with pytest.raises(ValueError, match=r"finite differences in x\[2\] \(it gives [^)]*\), at"):
        driver(0, box, np.zeros(3), (np.array([1, 1, factor]),))


@pytest.mark.parametrize(
    "blur",
    [np.float32, lambda value: value + 1e-3 * np.random.default_rng(np.float64(value).view(np.uint64)).normal()],
    ids=["float32", "a solver's noise"],
)
@pytest.mark.parametrize("seed", range(20))
def test_a_true_gradient_of_a_blurred_function_passes_and_a_false_one_does_not(blur, seed):
    centre = np.random.default_rng(seed).normal(size=3)

    def check(factor):
        box = mpmc.blackbox(lambda x: (blur(100 * np.sin(x).sum()), factor * 100 * np.cos(x)), with_gradient=True)
        require_true_gradient(box, (), Space(Layout.of(centre)[0]), centre, np.full(3, 2.0))

    check(1)
    with pytest.raises(ValueError, match="disagrees"):
        check(-1)


@pytest.mark.parametrize(
    ("fn", "error", "words"),
    [
        (lambda x: 1.0, TypeError, r"\(value, gradient\)"),
        (lambda x: (1.0, x[:2]), ValueError, "shaped like the position"),
    ],
)
def test_a_bad_return_is_named(fn, error, words):
    with pytest.raises(error, match=words):
        mpmc.sample(0, mpmc.blackbox(fn, with_gradient=True), np.zeros(3))


@pytest.mark.slow
def test_a_wide_funnel_is_followed_with_it():
    @np.errstate(all="ignore")
    def funnel(x):
        v, effects = x[:, 0], x[:, 1:]
        squares = np.sum(effects**2, 1) * np.exp(-v)
        slope = -v + squares / 2 - effects.shape[1] / 2
        value = -(v**2 + squares + effects.shape[1] * v + x.shape[1] * math.log(2 * math.pi)) / 2
        return value, np.column_stack([slope, -effects * np.exp(-v)[:, None]])

    with jax.enable_x64(False):
        result = mpmc.sample(0, mpmc.blackbox(funnel, True, with_gradient=True), np.zeros(60), target_ess=1000)
    assert result.reliable and result._sources[0].pathwise
    assert abs(result.log_evidence) < 5 * result.log_evidence_se
    assert result.num_evaluations < 60 * 10_000
