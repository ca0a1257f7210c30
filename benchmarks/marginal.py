"""`marginalize` beside Laplace's approximation and adaptive Gauss–Hermite quadrature, on models with known answers."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from grouped_models import GROUPED, counts
from harness import Report, best_time, configure, count, isolated, parser, peak_gib, timed

import mpmc_jax as mpmc

OFFSET = 0.05  # in every parameter, from where the rules were fitted
NEWTON_STEPS = 8
MOST_HERMITE_NODES = 25**2


def gauss_hermite(model, order):
    """Newton's steps from the origin, and a product rule there. One node is Laplace's approximation."""
    line, line_weights = np.polynomial.hermite_e.hermegauss(order)
    index = np.array(list(itertools.product(range(order), repeat=model.dim)))
    nodes, log_weights = line[index], np.sum(np.log(line_weights)[index] + line[index] ** 2 / 2, 1)

    def axes_at(log_density, z):
        curvature = -jax.hessian(log_density)(z)
        if model.dim == 1:  # LAPACK would be called for each group
            return jnp.abs(curvature) ** -0.5
        values, vectors = jnp.linalg.eigh(curvature)
        return vectors * jnp.abs(values) ** -0.5

    def one(params, datum):
        def frozen(z):
            return model.joint(z, jax.lax.stop_gradient(params), datum)

        def advance(_, z):
            axes = axes_at(frozen, z)
            return z + jnp.clip(jnp.sum(axes * jnp.sum(axes * jax.grad(frozen)(z)[:, None], 0), 1), -1, 1)

        mode = jax.lax.fori_loop(0, NEWTON_STEPS, advance, jnp.zeros(model.dim))
        axes = axes_at(frozen, mode)
        values = jax.vmap(model.joint, (0, None, None))(mode + jnp.sum(nodes[:, None] * axes, 2), params, datum)
        return jax.nn.logsumexp(values + log_weights) + jnp.log(jnp.sum(axes**2, 0)).sum() / 2

    return lambda params: jax.vmap(one, (None, 0))(params, model.data)


def accuracy(name):
    configure(1)
    model = GROUPED[name]()
    seconds, marginal = timed(lambda: mpmc.marginalize(0, model.joint, np.zeros(model.dim), model.data, model.params))
    params = model.params + OFFSET
    exact = model.exact(params).sum()
    order = min(int(MOST_HERMITE_NODES ** (1 / model.dim) + 1e-9), 25)
    laplace, hermite = (jax.jit(gauss_hermite(model, n))(params).sum() - exact for n in (1, order))
    row = {"model": name, "groups": len(model.data), "dim": model.dim, "laplace": laplace, "hermite": hermite}
    row |= {"error": marginal(params).sum() - exact, "claimed": marginal.check(params).total_error, "fit": seconds}
    each = 1e6 * best_time(lambda: marginal(params)) / len(model.data)
    return row | {"nodes": marginal.num_nodes.mean(), "components": marginal.num_components.mean(), "each": each}


def speed(groups):
    configure(1)
    model = counts(groups)
    seconds, marginal = timed(lambda: mpmc.marginalize(0, model.joint, np.zeros(1), model.data, model.params))
    params = model.params + OFFSET
    row = {"groups": groups, "fit": seconds}
    for method, values in {"ours": marginal, "peer": gauss_hermite(model, 25)}.items():

        def total(params, values=values):
            return values(params).sum()

        for use, fn in {"value": jax.jit(total), "gradient": jax.jit(jax.value_and_grad(total))}.items():
            row[f"{method}_{use}"] = 1e6 * best_time(functools.partial(fn, params), 12) / groups
        row.setdefault("peak_gib", peak_gib())
    return row | {f"{use}_ratio": row[f"ours_{use}"] / row[f"peer_{use}"] for use in ("value", "gradient")}


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--models", nargs="*", choices=GROUPED, default=list(GROUPED), help="for the errors")
    arguments.add_argument("--groups", type=count, nargs="*", default=[10**4, 10**5], help="for the times")
    options = arguments.parse_args()
    configure(1)
    report = Report("marginal", options)
    report.table(
        model=("Model", "`{}`"),
        groups=("Groups", "{:,}"),
        dim=("Latents", "{}"),
        laplace=("Laplace", "{:+.3g}"),
        hermite=("Gauss–Hermite", "{:+.2g}"),
        error=("`marginalize`", "{:+.3f}"),
        claimed=("Its `total_error`", "{:.3f}"),
        nodes=("Nodes", "{:,.0f}"),
        components=("Components", "{:.1f}"),
        each=("µs for each group", "{:,.1f}"),
        fit=("Fit, s", "{:.0f}"),
    )
    for name in options.models:
        report.row(**next(isolated(accuracy, name)))
    report.table(
        groups=("Groups", "{:,}"),
        ours_value=("Value, µs for each group", "{:.2f}"),
        value_ratio=("÷ Gauss–Hermite", "{:.1f}"),
        ours_gradient=("With its gradient", "{:.2f}"),
        gradient_ratio=("÷ Gauss–Hermite", "{:.1f}"),
        fit=("Fit, s", "{:.0f}"),
        peak_gib=("Peak memory, GiB", "{:.2f}"),
    )
    for groups in options.groups:
        report.row(**next(isolated(speed, groups)))


if __name__ == "__main__":
    main()
