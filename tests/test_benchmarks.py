"""The benchmarks' NumPy peer does the same job as our step, and a script runs from end to end."""

import json
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

BENCHMARKS = Path(__file__).parents[1] / "benchmarks"


@pytest.mark.parametrize("nu", [None, np.array([30.0, 30.0])])
def test_the_numpy_peer_finds_two_separate_modes(nu):
    numpy_step, n = runpy.run_path(str(BENCHMARKS / "references.py"))["numpy_step"], 200_000  # several chunks

    def log_target(x):
        return np.logaddexp(np.log(3) - 0.5 * ((x + 9) ** 2).sum(0), -0.5 * ((x - 9) ** 2).sum(0))

    rng, modes = np.random.default_rng(0), np.array([[-9.0, -9], [9, 9]])
    mixture = np.full(2, 0.5), modes + 0.3, np.tile(1.3 * np.eye(2), (2, 1, 1)), nu
    for _ in range(4):
        mixture, perplexity = numpy_step(rng, log_target, *mixture, n)
    alpha, mu, chol, _ = mixture
    error = 5 / np.sqrt(n / 4)  # five standard errors in the lighter mode
    np.testing.assert_allclose(alpha, [0.75, 0.25], atol=error)
    np.testing.assert_allclose(mu, modes, atol=error)
    # The best t has a smaller scale than the Gaussian that it fits, by less than its excess variance.
    assert (np.abs(chol - np.eye(2)) < error + (0 if nu is None else 1 / 30)).all()
    assert 0.99 < perplexity <= 1


@pytest.mark.slow
def test_a_script_prints_its_table_and_writes_json(tmp_path):
    command = [BENCHMARKS / "blackbox_workers.py", "--workers", "1", "--samples", "8", "--output", tmp_path]
    printed = subprocess.run([sys.executable, *command], check=True, capture_output=True, text=True).stdout
    record = json.loads((tmp_path / "blackbox_workers.json").read_text())
    assert f"BLAS kernel: {record['machine']['blas']};" in printed
    assert [row["workers"] for row in record["rows"]] == [1]
    assert f"| 1 | {record['rows'][0]['seconds']:.2f} |" in printed
