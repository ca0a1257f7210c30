"""The first call of `sample` in a fresh process, beside NumPyro's NUTS, and later calls beside another checkout's."""

import functools
import sys
from pathlib import Path

import jax
import numpy as np
from harness import Report, best_time, configure, count, isolated, parser, timed

TARGETS = ("readme", "pima", "two_modes", "eight_schools", "banana", "rosenbrock")


def load(name, checkout=None):
    """Imported late, so that the package can come from another checkout."""
    configure(cpu_devices=1)
    sys.path[:0] = [str(checkout)] if checkout else []
    import targets

    import mpmc_jax

    return mpmc_jax, getattr(targets, name)()


def sample_seconds(name, seeds, checkout):
    mpmc, target = load(name, checkout)
    calls = [
        functools.partial(mpmc.sample, seed, target.log_density, **target.region, progress=False) for seed in seeds
    ]
    first, *later = (timed(call)[0] for call in calls)
    return first, np.median(later)


def nuts_seconds(name, seed):
    from numpyro.infer import MCMC, NUTS

    target = load(name)[1]

    def chain():
        kernel = NUTS(potential_fn=lambda x: -target.log_density(x))
        mcmc = MCMC(kernel, num_warmup=1000, num_samples=10_000, progress_bar=False)
        mcmc.run(jax.random.key(seed), init_params=np.zeros(target.dim))
        return mcmc.get_samples()

    return timed(chain)[0]


def study_seconds(checkout):
    mpmc, target = load("two_modes", checkout)
    keys, starts = jax.random.split(jax.random.key(0), 100), mpmc.paper.two_modes_start(0, 100)
    study = functools.partial(mpmc.replicate, keys, target.log_density, starts)
    return timed(study)[0], best_time(study)


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--targets", nargs="+", choices=TARGETS, default=TARGETS, help="which targets")
    arguments.add_argument("--repeats", type=count, default=3, help="fresh processes, of which the median counts")
    arguments.add_argument("--later", type=count, default=5, help="later calls in each, with other seeds")
    arguments.add_argument("--against", type=Path, help="another checkout, whose calls and study are timed too")
    options = arguments.parse_args()
    configure(cpu_devices=1)
    report = Report("first_call", options)
    report.table(
        target=("Target", "`{}`"),
        nuts=("NUTS, s", "{:.1f}"),
        first=("First call, s", "{:.2f}"),
        ratio=("÷ NUTS", "{:.2f}"),
        later=("Later calls, s", "{:.2f}"),
        **{"later_ratio": ("÷ the other checkout's", "{:.2f}")} if options.against else {},
    )

    def add(name, ours, theirs, nuts=None):
        first, later = np.median(ours, 0)
        ratios = {"ratio": nuts and first / nuts, "later_ratio": later / np.median(theirs, 0)[1] if theirs else None}
        report.row(target=name, nuts=nuts, first=first, later=later, **ratios)

    for name in options.targets:
        ours, theirs, nuts = [], [], []
        for seeds in np.arange(options.repeats * (options.later + 1)).reshape(options.repeats, -1).tolist():
            ours += isolated(sample_seconds, name, seeds, None)
            theirs += isolated(sample_seconds, name, seeds, options.against) if options.against else []
            nuts += isolated(nuts_seconds, name, seeds[0])
        add(name, ours, theirs, np.median(nuts))
    if options.against:
        pairs = [[*isolated(study_seconds, None), *isolated(study_seconds, options.against)] for _ in range(2)]
        add("the study", *zip(*pairs, strict=True))


if __name__ == "__main__":
    main()
