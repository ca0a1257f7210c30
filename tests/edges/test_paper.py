import os
import re
import subprocess
import sys

import jax
import numpy as np
import pytest
from core_cases import assert_within_errors
from scipy import optimize, stats

from mpmc_jax import paper

# Posterior means and log Z by plain importance sampling with SciPy, independently of this package.
PIMA = {
    200: ((-5.640, 0.0522, 0.0190, 0.0564, 0.0220), -108.089),
    532: ((-5.5634, 0.06884, 0.020943, 0.05199, 0.015587), -257.310),
}


def test_the_target_matches_scipy():
    x = np.random.default_rng(0).normal(size=(20, 10))
    expected = np.logaddexp(*(stats.multivariate_normal(np.full(10, s)).logpdf(x) for s in (-2, 2))) - np.log(2)
    np.testing.assert_allclose(jax.jit(jax.vmap(paper.two_modes))(x), expected)


@pytest.mark.slow
def test_table1():
    table = paper.table1(0)
    ours = np.stack([table.perplexity, table.ess, table.variance], 1)
    # The paper prints two digits, from importance sampling with a poor proposal in the first row.
    np.testing.assert_allclose(ours, table.published, rtol=0.07)
    # Closed forms for q0, since the modes do not overlap. The Monte Carlo errors are below 0.5%.
    divergence = 0.5 * (10 * np.log(5) + (10 + 40) / 5 - 10) - np.log(2)
    mean_weight = 0.5 * (5 / 3 * np.exp(4 / 9)) ** 10
    np.testing.assert_allclose(ours[0], [np.exp(-divergence), 1 / mean_weight, mean_weight * 445 / 81], rtol=0.02)
    assert re.search(r"best Gaussian +0\.31\d \(0\.31\)", str(table))


@pytest.mark.slow
def test_table2_matches_the_paper_within_sampling_error():
    study = paper.table2(0)
    assert study.perplexity.shape == (4, 100) and (study.counts.sum(1) == 100).all()
    # Both tables are samples of 100 runs. Sixteen cells are compared, at four standard errors each.
    published = np.array(study.published)
    pooled = (study.counts + published + 1) / 202
    assert_within_errors(study.counts, np.sqrt(200 * pooled * (1 - pooled)), published)
    failures = study.counts[:, :2].sum(1)
    assert failures[2:].max() < 30 < failures[:2].min()  # the paper's finding: Rao-Blackwellisation is what matters
    assert re.search(r"plain +\d+ \(55\)", str(study))


@pytest.mark.parametrize(("rows", "cases"), [(200, 68), (532, 177)])
def test_pima_data_and_start(rows, cases):
    x, y = paper.pima_data(rows)
    assert x.shape == (rows, 5) and y.sum() == cases
    np.testing.assert_array_equal(x[0], [1, 5, 86, 30.2, 24])

    def log_likelihood(beta):
        return stats.norm.logcdf((2 * y - 1) * (x @ beta)).sum()

    mixture = paper.pima_start(0, rows)
    mu, chol = np.asarray(mixture.mu), np.asarray(mixture.chol[0])
    np.testing.assert_allclose(jax.jit(paper.probit_log_likelihood)(mu[0], x, y), log_likelihood(mu[0]))
    # In units of chol, the MLE is near every mean and the curvature is close to one.
    best = optimize.minimize(lambda z: -log_likelihood(mu[0] + chol @ z), np.zeros(5)).x
    assert np.abs(np.linalg.solve(chol, (mu - mu[0]).T).T - best).max() < 2
    drops = [log_likelihood(mu[0] + chol @ best) - log_likelihood(mu[0] + chol @ (best + z)) for z in np.eye(5)]
    np.testing.assert_allclose(drops, 0.5, rtol=0.15)
    assert mixture.nu.tolist() == [3, 6, 9, 18]


@pytest.mark.parametrize(
    ("rows", "rao_blackwell", "dtype"), [(200, True, np.float64), (200, False, np.float32), (532, True, np.float32)]
)
@pytest.mark.slow
def test_pima_posterior(rows, rao_blackwell, dtype):
    result = paper.pima(0, rows, num_steps=3, dtype=dtype, rao_blackwell=rao_blackwell)
    summary, (mean, log_z) = result.summary(), PIMA[rows]
    assert result.reliable and result.perplexity > 0.8 and result.samples.dtype == dtype
    np.testing.assert_array_less(np.abs(summary["mean"] - mean), 0.05 * summary["sd"])
    assert abs(result.log_evidence - log_z) < 0.02


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match=r"rows must be 200 .* or 532 .* got 300"):
        paper.pima(0, rows=300)
    with pytest.raises(ValueError, match="num_runs must be a positive integer; got 0"):
        paper.table2(0, num_runs=0)
    with pytest.raises(ValueError, match="num_samples must be a positive integer"):
        paper.table1(0, num_samples=0)
    with jax.enable_x64(False), pytest.raises(ValueError, match=r"dtype must be .*jax_enable_x64.*got float64"):
        paper.table1(0, dtype=np.float64)


RUNS = 12


@pytest.fixture(scope="module")
def printed(tmp_path_factory):
    """The command's output, at the sizes of the paper's remark on N = 20,000."""
    sizes = f"--runs {RUNS} --samples 20000 --pima-rows 200 --pima-samples 4000 --pima-steps 2 --precision float32"
    line = [sys.executable, "-m", "mpmc_jax", *sizes.split()]
    environment = {name: value for name, value in os.environ.items() if name != "JAX_NUM_CPU_DEVICES"}
    done = subprocess.run(line, cwd=tmp_path_factory.mktemp("command"), env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.slow
@pytest.mark.lengthy
def test_the_command_prints_our_figures_beside_the_papers(printed):
    if hasattr(os, "sched_getaffinity") and jax.default_backend() == "cpu":
        assert f"Devices: {len(os.sched_getaffinity(0))} x cpu" in printed
    assert re.search(r"Compiled .* in [\d.]+ s", printed) and len(re.findall(r"ran in [\d.]+ s", printed)) == 3
    for expected in ("float32", "(0.31)", f"4 x {RUNS} runs", "7% of plain runs", "-5.63"):
        assert expected in printed
    evidences = np.array(re.findall(r"(-[\d.]+) \+- ([\d.]+)", printed), float)
    assert len(evidences) == 2 and "unreliable" not in printed
    assert_within_errors(*evidences.T, PIMA[200][1])


@pytest.mark.slow
@pytest.mark.lengthy
def test_runs_of_20000_draws_rarely_fail(printed):
    rows = [re.search(rf"^{name} +(\d+) +(\d+) +\d+ +\d+$", printed, re.M).groups() for name in paper.Study.variants]
    failures = np.round(np.array(rows, float) * RUNS / 100).sum(1)
    # The paper saw 7 and 0 in 100 runs, which allows true rates of up to 13% and 3%.
    assert failures[0] <= stats.binom(RUNS, 0.13).ppf(0.999)
    assert failures[2:].sum() <= stats.binom(2 * RUNS, 0.03).ppf(0.999)


def test_the_command_explains_itself(capsys):
    from mpmc_jax.__main__ import main

    for arguments, code, words in [(["--help"], 0, "--precision"), (["--runs", "0"], 2, "--runs: must be from 1")]:
        with pytest.raises(SystemExit) as stop:
            main(arguments)
        assert stop.value.code == code and words in "".join(capsys.readouterr())
