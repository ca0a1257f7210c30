"""Direct calls of `run` with JAX's one CPU device, beside vectorised NumPy; and what a call costs with few draws."""

import jax
import numpy as np
from floor import Floor
from harness import CORES, Report, best_time, configure, count, parser, timed
from references import numpy_steps
from step_grid import log_density, log_density_of_columns, start_for
from threadpoolctl import threadpool_limits

import mpmc_jax as mpmc

# p, D, N, steps
CELLS = ((10, 3, 10**4, 20), (10, 3, 10**6, 1), (50, 3, 200_000, 1), (100, 3, 10**5, 1), (100, 10, 50_000, 1))
FEW = 1000


def cell(p, size, n, steps, repeats, floor):
    start, key, rng = start_for("gaussian", p, size, "float64"), jax.random.key(0), np.random.default_rng(0)
    mixture, ours, theirs = mpmc.GaussianMixture(*start[:3]), [], []
    for _ in range(repeats + 1):  # by turns, so that both meet the same load
        ours.append(timed(lambda: mpmc.run(key, log_density, mixture, n, steps, num_final_samples=100))[0])
        with threadpool_limits(1):
            theirs.append(timed(lambda: numpy_steps(rng, log_density_of_columns, start, n, steps))[0] / CORES)
    row = {"p": p, "D": size, "N": n, "steps": steps, "ms": 1e3 * min(ours), "ratio": min(theirs) / min(ours)}
    row["paired"] = np.median(np.divide(theirs, ours)[1:])
    each = min(ours) / n / steps
    return row | {"strict": each / floor.strict(p, size), "plain": each / floor.plain(p, size)}


class Model:
    def log_density(self, x):
        return log_density(x)


def fixed_costs():
    mixture, key = mpmc.GaussianMixture(*start_for("gaussian", 10, 3, "float64")[:3]), jax.random.key(0)
    kernel, of_method = mpmc.MPMC(log_density, FEW), mpmc.MPMC(Model().log_density, FEW)
    state, step = kernel.init(mixture), jax.jit(kernel.step)
    calls = {
        "`jax.jit(kernel.step)`": lambda: step(key, state),
        "`kernel.step`": lambda: kernel.step(key, state),
        "`kernel.step` of a method, which is traced again": lambda: of_method.step(key, state),
        "`run` of one step and a final draw": lambda: mpmc.run(key, log_density, mixture, FEW, 1),
    }
    seconds = np.median([[best_time(call, 20) for call in calls.values()] for _ in range(15)], 0)
    return [
        {"call": name, "ms": 1e3 * one, "ratio": one / seconds[0]} for name, one in zip(calls, seconds, strict=True)
    ]


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--repeats", type=count, default=15, help="pairs of warm calls")
    options = arguments.parse_args()
    configure(1)
    report, floor = Report("defaults", options), Floor.measured("float64")
    print(f"\n{floor}")
    report.table(call=(f"With {FEW:,} draws", "{}"), ms=("ms", "{:.2f}"), ratio=("÷ the first", "{:.2f}"))
    for row in fixed_costs():
        report.row(**row)
    report.table(
        p=("p", "{}"),
        D=("D", "{}"),
        N=("N", "{:,}"),
        steps=("Steps", "{}"),
        ms=("ms", "{:.0f}"),
        ratio=("× NumPy, best", "{:.2f}"),
        paired=("× NumPy, median", "{:.2f}"),
        strict=("÷ floor", "{:.1f}"),
        plain=("÷ plain floor", "{:.1f}"),
    )
    for sizes in CELLS:
        report.row(**cell(*sizes, options.repeats, floor))


if __name__ == "__main__":
    main()
