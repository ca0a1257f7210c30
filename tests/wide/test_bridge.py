"""The scales are found blind, and the bridge's weights are unbiased however rough it is."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from lowering import check_accelerator_lowering
from scipy import special

from mpmc_jax._targets.climb import Terrain
from mpmc_jax._targets.density import Density
from mpmc_jax._targets.layout import Layout
from mpmc_jax._targets.space import Space
from mpmc_jax._wide.bridge import Effort, Guide, Marginal, Path, Request
from mpmc_jax._wide.host import Crosser, crossing
from mpmc_jax._wide.plan import Place, make_frame, more_scales
from mpmc_jax._wide.survey import settle

SEED, SHAPE = np.arange(2, dtype=np.uint32), 3.0


def place_of(fn, p):
    both, rng = jax.jit(jax.vmap(jax.value_and_grad(fn))), np.random.default_rng(0)

    def gradients(u, wanted):
        return tuple(np.asarray(one)[: len(u)] for one in both(np.resize(u, (256, p))))

    terrain = Terrain(lambda *given: gradients(*given)[0], gradients, np.finfo(float))
    with np.errstate(all="ignore"):
        settled = settle(terrain, np.zeros((1, p)), np.ones(p), rng)
        return Place.at(terrain, settled.mean, settled.sd, rng)


def two_funnels(x):
    sds = jnp.exp(jnp.where(np.arange(30) % 2, x[4], x[17]))
    return norm.logpdf(x[np.array([4, 17])]).sum() + norm.logpdf(jnp.delete(x, np.array([4, 17])), 0, sds).sum()


def skewed(x):
    """Given x[0], the rest are logs of gamma variables with that log rate. So its marginal is a standard normal."""
    return norm.logpdf(x[0]) + jnp.sum(SHAPE * (x[1:] + x[0]) - jnp.exp(x[1:] + x[0]) - special.gammaln(SHAPE))


@pytest.mark.parametrize(("fn", "scales"), [(two_funnels, [4, 17]), (lambda x: jnp.sum(3 * x - jnp.exp(x)), [])])
def test_scales_are_found_and_a_mere_skew_is_not_one(fn, scales):
    assert sorted(more_scales(place_of(fn, 32))[0]) == scales


@pytest.fixture(scope="module")
def marginal():
    frame = make_frame(place_of(skewed, 9), [0], np.ones(1))
    return Marginal(frame, Guide.blank(np.zeros(1), np.eye(1), len(frame.slots)))


def density(dtype):
    return Density(skewed, (), Space(Layout.of(np.zeros(9))[0]), dtype)


def test_the_mean_weight_is_the_marginal_and_a_longer_path_has_less_noise(marginal):
    n, spreads = 20_000, []
    request = Request(np.full((n, 1), 0.7), np.arange(n, dtype=np.uint32), np.zeros((n, 8)), np.ones(n, bool))
    for path in (Path(7, 0.7, 3), Path(60, 0.3)):
        rough = Marginal(marginal.frame, marginal.guide, path)
        crossed = Crosser(density(float), True, None, float, 1e-4).prepare(rough, Effort(weighed=True), SEED)(request)
        np.testing.assert_allclose(crossed.log_target[:9], jax.vmap(skewed)(crossed.u[:9]))
        weights = np.nan_to_num(np.exp(crossed.log_target - crossed.log_q - norm.logpdf(0.7)))
        for values, truth in ((weights, 1), (weights * (crossed.u[:, 3] + 0.7), special.digamma(SHAPE))):
            assert abs(values.mean() - truth) < 4.5 * values.std() / n**0.5
        spreads.append(weights.std())
    assert spreads[1] < spreads[0] / 2


@pytest.mark.slow
def test_it_lowers_for_accelerators(marginal):
    def program(*inputs):
        return crossing(*inputs[:-1], True, None, inputs[-1])

    with jax.enable_x64(False):
        rows = Request(np.zeros((64, 1)), np.arange(64, dtype=np.uint32), np.zeros((64, 8)), np.ones(64, bool))
        inputs = jax.tree.map(jnp.asarray, (density(np.float32), marginal, Effort(), SEED, 0.01, rows))
        assert set(check_accelerator_lowering(program, *inputs)) == {"cuda", "tpu"}
