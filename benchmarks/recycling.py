"""The gain in ESS from `recycle=True`, and the bias that it brings to log Z.

The target is a standard normal, so log Z = 0. The start is N(0.5, 1.5² I), and each run makes ten equal draws.
"""

import argparse

import jax
import numpy as np

import mpmc_jax as mpmc

GROUP = 100  # replicates in one call, which bounds the memory


def standard_normal(x):
    return jax.scipy.stats.norm.logpdf(x).sum()


def measure(keys, p, n, recycle):
    """log Z, its standard error and the ESS, for each key."""
    start = mpmc.GaussianMixture([1.0], np.full((1, p), 0.5), 1.5 * np.eye(p)[None])
    groups = (mpmc.replicate(group, standard_normal, start, n, 9, recycle=recycle) for group in keys)
    return np.concatenate([np.stack([r.log_evidence, r.log_evidence_se, r.ess]) for r in groups], axis=1)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=500, help=f"rounded up to a multiple of {GROUP}")
    parser.add_argument("--dims", type=int, nargs="+", default=[2, 10])
    parser.add_argument("--draws", type=int, nargs="+", default=[500, 2000], help="in each step")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    keys = jax.random.split(jax.random.key(options.seed), (-(-options.replicates // GROUP), GROUP))

    print("| p | N | ESS gain | Bias | −k / 10N | Spread | Reported error | ±2 se covers | Without recycling |")
    print("|---" * 9 + "|")
    for p in options.dims:
        for n in options.draws:
            (last, last_error, last_ess), (pooled, error, ess) = (measure(keys, p, n, flag) for flag in (False, True))
            print(
                f"| {p} | {n:,} | {ess.mean() / last_ess.mean():.1f}× "
                f"| {pooled.mean():.5f} ± {pooled.std() / np.sqrt(len(pooled)):.5f} "
                f"| {-p * (p + 3) / 2 / (10 * n):.5f} | {pooled.std():.5f} "
                f"| {error.mean():.5f} | {np.mean(abs(pooled) < 2 * error):.0%} "
                f"| {np.mean(abs(last) < 2 * last_error):.0%} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
