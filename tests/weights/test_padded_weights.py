"""Padded JAX arrays with a traced count give what the bare NumPy arrays do."""

import jax
import numpy as np
import pytest

from mpmc_jax import Status
from mpmc_jax._weights import estimates, verdict

ROOM = 4000
COUNTS = [0, 1, 10, 20, 21, 60, 225, 511, 512, 2304, 2305, 3600, ROOM]


def everything(log_weights, log_q, x, n=None):
    plain = verdict.diagnose(log_weights, log_weights + log_q, num_draws=n)
    quasi = verdict.diagnose(log_weights, log_weights + log_q, quasi=True, num_draws=n)
    found = {name: value for name, value in plain.items() if value.ndim == 0}
    found["quasi_se"] = quasi["log_evidence_se"]
    found["unseen"] = verdict.unseen_tail(log_weights, plain["pareto_k"], n)
    found["grows"] = verdict.grows_at_edge(log_weights, log_q, n)
    found["limit"] = verdict.pareto_k_limit(len(x) if n is None else n)
    if len(x):
        weights = estimates.normalised(log_weights)
        found["mean"], found["mcse"] = estimates.reported_estimate(weights, x, 2 * found["quasi_se"], n)
    return found


traced = jax.jit(everything)


def draws(n, k, dtype):
    """Weights with tail index k, of which some are zero."""
    x = np.random.default_rng(n).normal(size=n)
    log_weights = np.where(np.arange(n) % 7 == 3, -np.inf, k * x**2 / 2)
    return [values.astype(dtype) for values in (log_weights, -(x**2) / 2, x)]


def padded(rows):
    fills = (-np.inf, -50, 10)
    return [np.pad(row, (0, ROOM - len(row)), constant_values=fill) for row, fill in zip(rows, fills, strict=True)]


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 1e-3), (np.float64, 1e-6)])
@np.errstate(all="ignore")
def test_padding_changes_no_number(dtype, tolerance):
    seen = set()
    for k in (0.2, 0.95):
        for n in COUNTS:
            rows = draws(n, k, dtype)
            bare = everything(*rows)
            seen |= {Status(int(bare["status"])), ("grows", bool(bare["grows"]))}
            with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
                compiled = traced(*padded(rows), np.int32(n))
            for found in (compiled, everything(*padded(rows), n), everything(*padded(rows), np.int64(n))):
                for name, expected in bare.items():
                    np.testing.assert_allclose(found[name], expected, tolerance, tolerance / 100, err_msg=f"{name} {n}")
                assert found["num_draws"].dtype == np.int32
                for name in ("log_evidence", "log_evidence_se", "perplexity", "pareto_k", "quasi_se", "unseen"):
                    assert found[name].dtype == dtype, name
    assert seen >= {Status.OK, Status.ZERO_DENSITY, Status.HEAVY_TAILS, Status.LOW_ESS, ("grows", True)}


@np.errstate(all="ignore")
def test_a_draw_of_zero_density_counts_and_padding_does_not():
    log_weights = np.where(np.arange(400) < 100, 0, -np.inf)
    for n in (100, 200):
        fields = verdict.diagnose(log_weights, log_weights, num_draws=n)
        assert fields["log_evidence"] == pytest.approx(np.log(100 / n))


@np.errstate(all="ignore")
def test_diagnose_blanks_whatever_the_padding_holds():
    rows = np.where(np.arange(400) < 100, 0, np.nan)
    fields = verdict.diagnose(rows, rows, num_draws=100)
    assert (fields["log_evidence"], fields["ess"], fields["status"]) == (0, 100, Status.OK)
    assert np.isneginf(fields["log_weights"][100:]).all() and np.isneginf(fields["log_density"][100:]).all()


def test_traced_sizes_are_exact_at_every_count():
    counts = np.arange(6000, dtype=np.int32)
    for size in (verdict._tail_size, verdict._grid_size, verdict._edge_size):
        found = jax.jit(jax.vmap(lambda n, size=size: size(n, len(counts))))(counts)
        assert found.tolist() == [size(n, n) for n in counts.tolist()]
