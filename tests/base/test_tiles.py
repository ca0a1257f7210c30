"""Streaming: sums merge exactly, tile and batch sizes change nothing, and memory does not grow with N."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import logsumexp

import mpmc_jax as mpmc
from mpmc_jax._base import tiles
from mpmc_jax._base.tiles import sweep
from mpmc_jax._weights.tally import Tally, relative_weights

KEY = jax.random.key(0)
MIB = 2**20


@jax.jit
def streamed(log_weights, values):
    def tile(index, valid, rows):
        log_w = jnp.where(valid, rows[0], -jnp.inf)
        w = relative_weights(log_w)[1]
        return (Tally.of(log_w, rows[1], jnp.sum(w**2 * rows[1])[None], jnp.sum(w * rows[1])),), index

    (tally,), index = sweep(tile, len(log_weights), 2**30, (log_weights, values))  # the smallest tiles
    return tally, index


@pytest.mark.parametrize("pattern", ["level", "rising", "falling", "empty tiles", "far below zero"])
def test_merged_tiles_equal_one_sum(pattern):
    n, rng = 1001, np.random.default_rng(0)
    ramp, values = np.linspace(0, 2000, n), rng.uniform(1, 2, n)
    empty = np.where((ramp < 500) | (ramp > 1500) | (np.abs(ramp - 1000) < 200), -np.inf, 0)
    trend = {"level": 0, "rising": ramp, "falling": -ramp, "empty tiles": empty, "far below zero": -1e6}[pattern]
    log_weights = rng.normal(size=n) + trend
    tally, index = streamed(log_weights, values)

    w = np.exp(log_weights - log_weights.max())
    w /= w.sum()
    squares, linear = tally.extras
    np.testing.assert_array_equal(index, np.arange(n))
    np.testing.assert_allclose(tally.log_evidence(n), logsumexp(log_weights) - np.log(n), rtol=1e-13)
    np.testing.assert_allclose(
        [
            tally.ess,
            tally.perplexity(n),
            tally.expected_log_proposal,
            linear / tally.total,
            squares[0] / tally.total**2,
        ],
        [1 / (w @ w), np.exp(-w[w > 0] @ np.log(w[w > 0])) / n, w @ values, w @ values, w**2 @ values],
        rtol=1e-12,
    )


def test_no_weight_anywhere_is_zero_evidence_and_not_nan():
    tally, _ = streamed(np.full(1001, -np.inf), np.ones(1001))
    assert (tally.log_evidence(1001), tally.ess, tally.perplexity(1001)) == (-np.inf, 0, 0)


def test_float32_does_not_drift_over_a_million_tiles():
    log_weights, count = np.log([1.0, 0.1], dtype=np.float32), 10**6

    @jax.jit
    def total(log_weights):
        tile = Tally.of(log_weights)
        zero = jax.tree.map(jnp.zeros_like, tile)
        return jax.lax.fori_loop(0, count, lambda _, pair: pair[0].absorb(pair[1], tile), (zero, zero))[0].total

    assert abs(np.cumsum(np.full(count, 1.1, np.float32))[-1] / (1.1 * count) - 1) > 1e-3  # what a plain sum does
    np.testing.assert_allclose(total(log_weights), 1.1 * count, rtol=4 * np.finfo(np.float32).eps)


def start(p, dtype):
    return mpmc.StudentTMixture(np.ones(3), np.eye(3, p, dtype=dtype), np.tile(np.eye(p, dtype=dtype), (3, 1, 1)), 6.0)


@pytest.mark.slow
def test_tile_and_batch_sizes_do_not_change_a_step(monkeypatch):
    def one_step(tile, batch_size):
        monkeypatch.setattr(tiles, "_CPU_TILE_RANGE", (tile, tile))
        algorithm = mpmc.MPMC(lambda x: -jnp.sum(x**4), 1009, batch_size=batch_size, keep_samples=True)
        return jax.tree.leaves(algorithm.step(KEY, algorithm.init(start(3, np.float64))))

    for whole, tiled in zip(one_step(2000, None), one_step(100, 7), strict=True):
        np.testing.assert_allclose(tiled, whole, rtol=1e-10, atol=1e-12)


def compiled_bytes(fn, *args):
    """What the compiled program would allocate. Nothing is run."""
    program = jax.jit(lambda *inputs: eqx.filter(fn(*inputs), eqx.is_array)).lower(*args).compile()
    memory = program.memory_analysis()
    return memory.temp_size_in_bytes + memory.output_size_in_bytes


@pytest.mark.slow
def test_memory_does_not_grow_with_the_draws():
    def program(key, mixture):
        return mpmc.run(key, lambda x: -jnp.sum(x**2), mixture, 10**8, 2, num_final_samples=1000)

    assert compiled_bytes(program, KEY, start(10, np.float32)) < 8 * MIB  # the draws alone would be 3,800


def logistic(beta, signed_rows):
    return jax.nn.log_sigmoid(signed_rows @ beta).sum()


ROWS = jax.ShapeDtypeStruct((10**5, 5), np.float32)  # at 10⁵ draws, all the products at once would be 38,000 MiB


def big_run(key, rows, **options):
    return mpmc.run(key, logistic, start(5, np.float32), 10**5, 2, (rows,), **options)


@pytest.mark.slow
def test_batch_size_bounds_the_memory_of_a_likelihood_and_its_gradient():
    gradient = jax.value_and_grad(lambda rows, key: big_run(key, rows, batch_size=4).log_evidence)
    assert compiled_bytes(gradient, ROWS, KEY) < 64 * MIB


@pytest.mark.slow
def test_the_default_batch_fits_under_replicate_and_vmap():
    def program(keys, rows):
        return jax.vmap(lambda own: mpmc.replicate(own, logistic, start(5, np.float32), 10**5, 2, (rows,)))(keys)

    results = 4 * 3 * 10**5 * 7 * 4
    batch = 3 * 2**24 * 4  # a default batch has 2²⁴ numbers in each array, and log_sigmoid keeps up to three
    assert compiled_bytes(program, jax.random.split(KEY, (4, 3)), ROWS) < 3 * results + 4 * batch


@pytest.mark.parametrize(("n", "limit"), [(1, 5), (5, 5), (6, 5), (1009, 64), (2**31 - 1, 1024)])
def test_an_even_split_covers_n_with_less_than_one_spare_for_each_piece(n, limit):
    count, size = tiles.split_evenly(n, limit)
    assert count == math.ceil(n / limit)
    assert size <= limit
    assert 0 <= count * size - n < count
