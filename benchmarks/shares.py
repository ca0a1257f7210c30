"""Where a compiled step's time goes on one CPU core, from XLA's own profile of its kernels."""

import collections
import re
import tempfile
import warnings
from pathlib import Path

import jax
from harness import Report, configure, parser
from step_grid import log_density, start_for

import mpmc_jax as mpmc
from mpmc_jax._base.devices import one_core_each, tracing_for_this_machine
from mpmc_jax._base.noise import Noise
from mpmc_jax._mixtures import elliptical
from mpmc_jax._targets.density import Density

CELLS = ((2, 3, 200_000), (10, 3, 100_000), (50, 3, 25_000), (100, 10, 12_500))  # p, D, N
# Each part's heading, and the functions whose kernels count towards it.
PARTS = {
    "random": ("Random numbers", (Noise, "normal"), (Noise, "_label_uniform")),
    "colour": ("Making draws", (elliptical, "colour")),
    "target": ("Target", (Density, "evaluate")),
    "whiten": ("Distances", (elliptical._Whitener, "__call__")),
    "moments": ("Moments", (elliptical, "cross_moments")),
    "factors": ("Factors and inverses", (elliptical, "cholesky"), (elliptical, "invert_lower")),
}


def label_the_parts():
    for part, (_, *places) in PARTS.items():
        for owner, name in places:
            setattr(owner, name, jax.named_scope(f"part_{part}")(getattr(owner, name)))


def kernel_seconds(call):
    """The median time of each kernel, times its launches. The profiler's own allocations disturb a few of them."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        with jax.profiler.trace(folder):
            jax.block_until_ready(call())
        profile = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
        events = (event for plane in profile.planes for line in plane.lines for event in line.events)
        launches = collections.defaultdict(list)
        for event in events:
            if "hlo_op" in dict(event.stats) and not event.name.startswith(("end:", "while", "cond", "call")):
                launches[event.name].append(event.duration_ns / 1e9)
    return {name: sorted(times)[len(times) // 2] * len(times) for name, times in launches.items()}


def shares(p, size, n):
    kernel = mpmc.MPMC(log_density, n)
    inputs = jax.random.key(0), kernel.init(mpmc.GaussianMixture(*start_for("gaussian", p, size, "float64")[:3]))
    with tracing_for_this_machine(one_core=True):
        program = jax.jit(kernel.step).lower(*inputs).compile(one_core_each())
    parts = dict(re.findall(r'%(\S+) = .*op_name="[^"]*part_(\w+)', program.as_text()))
    jax.block_until_ready(program(*inputs))
    seconds = collections.Counter()
    for name, spent in kernel_seconds(lambda: program(*inputs)).items():
        seconds[parts.get(name, "rest")] += spent
    return {"p": p, "D": size} | {part: spent / seconds.total() for part, spent in seconds.items()}


def main():
    options = parser(__doc__).parse_args()
    configure(1)
    label_the_parts()
    report = Report("shares", options)
    headings = {part: (heading, "{:.0%}") for part, (heading, *_) in PARTS.items()}
    report.table(p=("p", "{}"), D=("D", "{}"), **headings, rest=("Weights and the rest", "{:.0%}"))
    for cell in CELLS:
        report.row(**shares(*cell))


if __name__ == "__main__":
    main()
