"""How the time to trace and compile `run` and `replicate` depends on the size of the job."""

import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from harness import Report, configure, count, isolated, parser, timed

BASE = {"driver": "run", "family": "Gaussian", "N": 5000, "steps": 20, "replicates": None, "p": 10, "D": 3}
BASE["direct"] = False
CASES = {
    "base": {},
    "direct": {"direct": True},
    "draws": {"N": 10**8},
    "steps": {"steps": 2000},
    "dimensions": {"p": 100},
    "components": {"D": 30},
    "family": {"family": "Student-t"},
    "replicates": {"driver": "replicate", "replicates": 10},
    "more-replicates": {"driver": "replicate", "replicates": 1000},
}


def log_density(x):
    return jnp.logaddexp(-0.5 * jnp.sum((x - 2) ** 2), -0.5 * jnp.sum((x + 2) ** 2))


def compile_case(case, checkout=None):
    configure(x64=False)
    sys.path[:0] = [str(checkout)] if checkout else []
    import mpmc_jax as mpmc  # late, so that it can come from another checkout

    size, p = case["D"], case["p"]
    parameters = np.ones(size), np.zeros((size, p)), np.tile(np.eye(p), (size, 1, 1))
    mixture = (
        mpmc.GaussianMixture(*parameters) if case["family"] == "Gaussian" else mpmc.StudentTMixture(*parameters, 8)
    )
    key = jax.random.key(0) if case["replicates"] is None else jax.random.split(jax.random.key(0), case["replicates"])

    def program(key, mixture):
        driver = getattr(mpmc, case["driver"])
        return driver(key, log_density, mixture, case["N"], case["steps"], num_final_samples=5000)

    if case["direct"]:
        return case | {"total": timed(lambda: program(key, mixture))[0]}
    start = time.perf_counter()
    lowered = jax.jit(program).lower(key, mixture)
    traced = time.perf_counter()
    compiled = lowered.compile()
    end = time.perf_counter()
    kernels = compiled.as_text().count(" fusion(")
    return case | {"trace": traced - start, "compile": end - traced, "total": end - start, "kernels": kernels}


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES), help="what to vary")
    arguments.add_argument("--repeats", type=count, default=1, help="fresh processes, of which the quickest counts")
    arguments.add_argument("--against", type=Path, help="another checkout, which is timed too")
    options = arguments.parse_args()
    configure()
    report = Report("compile_time", options)
    report.table(
        call=("Call", "{}"),
        family=("Family", "{}"),
        N=("N", "{:,}"),
        steps=("Steps", "{:,}"),
        replicates=("Replicates", "{:,}"),
        p=("p", "{}"),
        D=("D", "{}"),
        trace=("Trace, s", "{:.1f}"),
        compile=("Compile, s", "{:.1f}"),
        total=("Total, s", "{:.1f}"),
        kernels=("Kernels", "{}"),
        **{"ratio": ("÷ the other checkout's", "{:.2f}")} if options.against else {},
    )
    for name in options.cases:
        ours, theirs = [], []
        for _ in range(options.repeats):
            ours += isolated(compile_case, BASE | CASES[name])
            theirs += isolated(compile_case, BASE | CASES[name], options.against) if options.against else []
        row = min(ours, key=lambda one: one["total"])
        ratio = row["total"] / min(one["total"] for one in theirs) if theirs else None
        report.row(**row, ratio=ratio, call=f"`{row['driver']}`" + ", called directly" * row["direct"])


if __name__ == "__main__":
    main()
