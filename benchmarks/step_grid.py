"""One step over a grid of dimensions p, components D and draws N, in both families, beside pypmc and NumPy."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from floor import Floor
from harness import CORES, Report, best_time, configure, count, mesh_of_all_devices, parser
from references import numpy_steps, pypmc_mixture, pypmc_steps
from threadpoolctl import threadpool_limits

import mpmc_jax as mpmc

NU = 8.0
FAMILIES = ("gaussian", "student_t")
SWEPT = (10, 3)  # the p and D at which every N is timed
TURNS = 3
PEER_SIZES = (250, 1000, 10_000, 100_000)


def log_density(x):
    return -0.5 * jnp.sum(x**2)


def log_density_of_columns(x):
    return -0.5 * np.einsum("pn,pn->n", x, x)


def start_for(family, p, size, dtype):
    mu = 0.05 * np.random.default_rng(0).standard_normal((size, p), dtype)
    chol = np.tile(1.05 * np.eye(p, dtype=dtype), (size, 1, 1))
    return np.full(size, 1 / size), mu, chol, np.full(size, NU, dtype) if family == "student_t" else None


def by_turns(start, n, mesh, limit):
    """The seconds of our step and of NumPy's, each the best of turns that meet the same load."""
    mixture = mpmc.GaussianMixture(*start[:3]) if start[3] is None else mpmc.StudentTMixture(*start)
    algorithm = mpmc.MPMC(log_density, n, mesh=mesh)
    key, state, rng = jax.random.key(0), algorithm.init(mixture), np.random.default_rng(0)
    step = algorithm.step if mesh is None else jax.jit(algorithm.step)  # only a direct call shares out one device
    jax.block_until_ready(step(key, state))
    timed_draws, ours, theirs = min(n, PEER_SIZES[-1]), [], []
    for _ in range(TURNS):
        ours.append(best_time(lambda: step(key, state), 10, limit / 20))
        with threadpool_limits(1):
            seconds = best_time(lambda: numpy_steps(rng, log_density_of_columns, start, timed_draws, 1), 10, limit / 20)
        theirs.append(seconds * n / timed_draws / CORES)
    return min(ours), min(theirs)


def peer_cost(steps, rng, target, start, largest, limit):
    """Seconds as a function of N: measured on one core at growing sizes, then continued along a straight line."""
    sizes, times = [], []
    with threadpool_limits(1), np.errstate(all="ignore"):
        for n in PEER_SIZES:
            if len(sizes) >= 2 and (n > largest or times[-1] * n / sizes[-1] > limit):
                break
            times.append(best_time(lambda n=n: steps(rng, target, start, n, 1), enough=limit / 5))
            sizes.append(n)
    slope = max((times[-1] - times[-2]) / (sizes[-1] - sizes[-2]), 0)
    return lambda n: (np.interp(n, sizes, times) + slope * max(n - sizes[-1], 0)) / CORES


def cell_rows(p, size, options, mesh, floor):
    starts = {family: start_for(family, p, size, options.dtype) for family in FAMILIES}
    pointwise = pypmc_mixture([1], np.zeros((1, p)), np.eye(p)[None]).components[0].evaluate
    pypmc = {
        family: peer_cost(
            pypmc_steps, np.random.RandomState(0), pointwise, start, max(options.samples), options.limit / 2
        )
        for family, start in starts.items()
        if not options.without_pypmc
    }

    def measure(n):
        row = {"p": p, "D": size, "N": n}
        for family, start in starts.items():
            ours, theirs = by_turns(start, n, mesh, options.limit)
            row |= {f"{family}_ms": 1e3 * ours, f"{family}_over_numpy": theirs / ours}
            row[f"{family}_over_pypmc"] = pypmc[family](n) / ours if pypmc else None
        row["t_ratio"] = row["student_t_ms"] / row["gaussian_ms"]
        each = row["gaussian_ms"] / 1e3 / n
        return row | {"strict": each / floor.strict(p, size), "plain": each / floor.plain(p, size)}

    sizes = sorted(options.samples)
    first = measure(next((n for n in sizes if n >= 10_000), sizes[-1]))
    affordable = [n for n in sizes if n / first["N"] * first["gaussian_ms"] <= 1e3 * options.limit]
    everything = options.all or (p, size) == SWEPT
    for n in sorted({first["N"], *(affordable if everything else affordable[-1:])}):
        if n >= first["N"] or everything:
            yield first if n == first["N"] else measure(n)


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--dims", type=count, nargs="+", default=[2, 10, 50, 100], help="values of p")
    arguments.add_argument("--components", type=count, nargs="+", default=[1, 3, 10, 30], help="values of D")
    arguments.add_argument("--samples", type=count, nargs="+", default=[10**k for k in range(3, 8)], help="values of N")
    arguments.add_argument("--dtype", choices=["float32", "float64"], default="float64", help="pypmc keeps to float64")
    arguments.add_argument("--limit", type=float, default=1.0, help="skip a step predicted to take more seconds")
    arguments.add_argument("--all", action="store_true", help="every N within the limit, not just 10⁴ and the largest")
    arguments.add_argument("--cpu-devices", type=count, default=1, help="more share the draws by a mesh")
    arguments.add_argument("--product-side", type=count, default=2048, help="size of the reference matrix product")
    arguments.add_argument("--without-pypmc", action="store_true", help="which takes most of the time")
    options = arguments.parse_args()
    configure(options.cpu_devices, x64=options.dtype == "float64")
    report = Report("step_grid", options)
    floor = Floor.measured(options.dtype, options.product_side)
    print(f"\n{options.dtype} on {jax.device_count()} devices. {floor}")
    report.table(
        p=("p", "{}"),
        D=("D", "{}"),
        N=("N", "{:,}"),
        gaussian_ms=("Gaussian, ms", "{:.2f}"),
        t_ratio=("t ÷ Gaussian", "{:.2f}"),
        gaussian_over_pypmc=("Gaussian × pypmc", "{:.0f}"),
        student_t_over_pypmc=("t × pypmc", "{:.0f}"),
        gaussian_over_numpy=("Gaussian × NumPy", "{:.2f}"),
        student_t_over_numpy=("t × NumPy", "{:.2f}"),
        strict=("÷ floor", "{:.1f}"),
        plain=("÷ plain floor", "{:.1f}"),
    )
    for p, size in itertools.product(options.dims, options.components):
        for row in cell_rows(p, size, options, mesh_of_all_devices(), floor):
            report.row(**row, floor=floor._asdict())

    with report.plot(1, 2, figsize=(9, 4)) as panels:
        for axes, name, label in zip(panels, ("pypmc", "numpy"), ("pypmc", "NumPy"), strict=True):
            for p in options.dims:
                largest = {row["D"]: row[f"gaussian_over_{name}"] for row in report.rows if row["p"] == p}
                axes.loglog(list(largest), list(largest.values()), "o-", label=f"p = {p}")
            axes.axhline(1, color="grey")
            axes.set(xlabel="components D", ylabel=f"speed over {label}, Gaussian, at the largest N")
        panels[0].legend()


if __name__ == "__main__":
    main()
