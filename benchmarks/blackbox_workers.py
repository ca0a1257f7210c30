"""A black box that computes for 10 ms at each point, evaluated by pools of worker processes."""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from harness import CORES, Report, configure, count, parser, timed

import mpmc_jax as mpmc


def slow_density(x, cost):
    """Busy, not asleep: sleeping workers would scale on any number of cores."""
    end = time.thread_time() + float(cost)
    while time.thread_time() < end:
        pass
    return -0.5 * x @ x


def step_seconds(workers, n, cost):
    mixture = mpmc.GaussianMixture([1.0], np.zeros((1, 2)), 1.5 * np.eye(2)[None])
    with ProcessPoolExecutor(workers, mp_context=multiprocessing.get_context("spawn")) as pool:
        log_density = mpmc.blackbox(slow_density, executor=pool)

        def step(cost):
            algorithm = mpmc.MPMC(log_density, n, (np.array(cost),))
            return timed(lambda: algorithm.step(0, algorithm.init(mixture)))[0]

        started = [pool.submit(time.sleep, 0) for _ in range(workers)]
        step(0.0)  # compiles, while the workers start
        for future in started:
            future.result()
        return step(cost)


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--workers", type=count, nargs="+", default=sorted({1, CORES}), help="pool sizes")
    arguments.add_argument("--samples", type=count, default=400, help="evaluations in the step")
    arguments.add_argument("--cost", type=float, default=0.01, help="CPU seconds for each evaluation")
    options = arguments.parse_args()
    configure(cpu_devices=1)
    report = Report("blackbox_workers", options)
    report.table(
        workers=("Workers", "{}"),
        seconds=("Seconds, warm", "{:.2f}"),
        speedup=("× first row", "{:.2f}"),
        efficiency=("Share of the time spent in the black box", "{:.0%}"),
    )
    for workers in options.workers:
        seconds = step_seconds(workers, options.samples, options.cost)
        first = report.rows[0]["seconds"] if report.rows else seconds
        efficiency = options.samples * options.cost / workers / seconds
        report.row(workers=workers, seconds=seconds, speedup=first / seconds, efficiency=efficiency)


if __name__ == "__main__":
    main()
