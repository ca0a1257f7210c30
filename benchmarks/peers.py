"""`sample` beside NumPyro's NUTS, BlackJAX's adaptive tempered SMC, nautilus, and two simpler kinds of PMC."""

import sys

import numpy as np
from harness import Report, configure, count, isolated, parser, timed
from samplers import METHODS, NUM_CHAINS
from targets import HARD

GRACE = 15  # seconds past the limit in which a method may start up, and stop by itself
EVERYWHERE = ("sample", "nuts", "smc")
SMALL_TARGETS = ("pima", "two_modes", "banana")


def calls(method, name, options):
    """The scored first call, then the time of a second with another seed."""
    configure(cpu_devices=NUM_CHAINS if method == "nuts" else 1)
    target = HARD[name]()
    solve = METHODS[method](target, options.limit)
    seconds, outcome = timed(lambda: solve(options.seed))
    with np.errstate(all="ignore"):
        errors = target.errors(outcome.samples, outcome.log_weights, outcome.log_z)
    yield errors | {"first_seconds": seconds, "evaluations": int(outcome.evaluations), "warning": outcome.warning}
    if seconds < options.repeat_under:
        yield {"warm_seconds": timed(lambda: solve(options.seed + 1))[0]}


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--targets", nargs="+", choices=HARD, default=list(HARD), help="which targets")
    arguments.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS), help="which methods")
    arguments.add_argument("--all", action="store_true", help=f"run nautilus and the baselines beyond {SMALL_TARGETS}")
    arguments.add_argument("--limit", type=float, default=60, help="seconds for one call, compilation included")
    arguments.add_argument("--repeat-under", type=float, default=30, help="time a second call if the first took less")
    arguments.add_argument("--seed", type=count, default=0, help="of the first call")
    options = arguments.parse_args()
    configure(cpu_devices=1)
    report = Report("peers", options)
    report.table(
        target=("Target", "`{}`"),
        method=("Method", "{}"),
        verdict=("Solved", "{}"),
        warning=("Its own warning", "{}"),
        mean_error=("Mean error, sds", "{:.3f}"),
        sd_error=("sd error", "{:.1%}"),
        log_z_error=("log Z error", "{:+.3f}"),
        evaluations=("Evaluations", "{:,}"),
        first_seconds=("First call, s", "{:.1f}"),
        warm_seconds=("Second call, s", "{:.2f}"),
    )
    for name in options.targets:
        for method in options.methods:
            if not (options.all or method in EVERYWHERE or name in SMALL_TARGETS):
                continue
            row = {"target": name, "method": method, "solved": False, "warning": "time limit"}
            try:
                for found in isolated(calls, method, name, options, limit=options.limit + GRACE):
                    row |= found
            except (RuntimeError, EOFError) as error:
                print(error, file=sys.stderr)
                row["warning"] = "crashed"
            report.row(**row, verdict="yes" if row["solved"] else "**no**")

    with report.plot() as axes:
        for index, method in enumerate(options.methods):
            rows = [row for row in report.rows if row["method"] == method and "mean_error" in row]
            axes.loglog(
                *([row[key] for row in rows] for key in ("evaluations", "mean_error")), "osD^vx"[index], label=method
            )
        axes.axhline(0.1, color="grey")
        axes.set(xlabel="evaluations", ylabel="worst error of a mean, in sds")
        axes.legend()


if __name__ == "__main__":
    main()
