"""Time, peak memory and accuracy of one very large step, and of a likelihood with very many rows."""

import jax
import jax.numpy as jnp
import numpy as np
from harness import CORES, Report, configure, count, isolated, mesh_of_all_devices, parser, peak_gib, timed

import mpmc_jax as mpmc
from mpmc_jax.paper import two_modes

COEFFICIENTS = 5


def one_step(log_density, mixture, n, args, log_z, batch_size=None):
    def step():
        options = {"num_final_samples": 100, "batch_size": batch_size, "mesh": mesh_of_all_devices()}
        return mpmc.run(0, log_density, mixture, n, 1, args, **options)

    jax.block_until_ready(step())
    seconds, result = timed(step)
    return {
        "N": n,
        "seconds": seconds,
        "peak_gib": peak_gib(),
        "error": float(result.history.log_evidence[-1]) - log_z,
        "se": float(result.history.log_evidence_se[-1]),
    }


def many_draws(n):
    configure(1, x64=False)
    mu = np.array([[-1.9], [0], [1.9]]) * np.ones(10)
    mixture = mpmc.GaussianMixture([0.45, 0.1, 0.45], mu, np.array([1.1, 2.2, 1.1])[:, None, None] * np.eye(10))
    return one_step(two_modes, mixture, n, (), 0.0) | {"case": "Two modes, p = 10, D = 3, float32"}


def regression(beta, x, y):
    return -0.5 * jnp.sum((y - jnp.matmul(x, beta, precision="highest")) ** 2)


def many_rows(n, rows, batch_size, devices):
    """A linear regression with a flat prior, summed row by row although its evidence has a closed form."""
    configure(devices)
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, COEFFICIENTS))
    y = x.sum(1) + rng.normal(size=rows)
    cov = np.linalg.inv(x.T @ x)
    best = cov @ x.T @ y
    log_z = (np.linalg.slogdet(2 * np.pi * cov)[1] - np.sum((y - x @ best) ** 2)) / 2
    mixture = mpmc.StudentTMixture.from_covariance([1.0], best[None], cov[None], 10.0)
    case = f"Regression, {rows:,} rows, float64, `batch_size={batch_size}`" + ", on a mesh" * (devices > 1)
    return one_step(regression, mixture, n, (x, y), log_z, batch_size) | {"case": case}


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--samples", type=count, nargs="+", default=[10**7, 10**8], help="draws in the large step")
    arguments.add_argument("--rows", type=count, default=10**5, help="data rows, and draws, of the likelihood")
    arguments.add_argument("--batch-size", type=count, default=8, help="tried beside the default")
    options = arguments.parse_args()
    configure()
    report = Report("large_n", options)
    report.table(
        case=("Case", "{}"),
        N=("N", "{:,}"),
        seconds=("Seconds", "{:.2f}"),
        ratio=("÷ first row", "{:.1f}"),
        peak_gib=("Peak memory, GiB", "{:.2f}"),
        error=("Error of log Z", "{:+.1e}"),
        se=("Its standard error", "{:.1e}"),
    )
    for n in options.samples:
        (row,) = isolated(many_draws, n)
        report.row(**row, ratio=row["seconds"] / (report.rows or [row])[0]["seconds"])
    for batch_size, devices in ((None, 1), (options.batch_size, 1), (options.batch_size, CORES)):
        (row,) = isolated(many_rows, options.rows, options.rows, batch_size, devices)
        report.row(**row)


if __name__ == "__main__":
    main()
