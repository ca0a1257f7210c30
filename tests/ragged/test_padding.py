"""One padded program gives the values and gradients of the function on each data set as it is, or refuses."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.special import gammaln, logsumexp
from jax.scipy.stats import multivariate_normal, norm

from mpmc_jax._base.program import Program
from mpmc_jax._ragged.padding import CannotPad, Padded, padded

X = np.array([0.3, -0.4, 0.8])
TIMES = np.linspace(0.0, 2.0, 9) ** 2
# The reference compiles once for each length, so it does so with as little effort as XLA allows.
QUICKLY = {"xla_backend_optimization_level": 0}


def data(n, m=3):
    rng = np.random.default_rng(n)
    return {
        "y": rng.normal(size=n),
        "t": np.cumsum(rng.uniform(0.1, 1.0, n)),
        "design": rng.normal(size=(n, 3)),
        "group": rng.integers(3, size=n),
        "other": rng.normal(size=m),
    }


def shapes_of(tree):
    return jax.eval_shape(lambda tree: tree, tree)


def pad(fn, sets):
    return Padded.of(fn, shapes_of(X), [shapes_of(datum) for datum in sets])


def stacked(one, sets, kinds):
    inputs = [(padded(sets[kind], one.shapes), one.extras(kind)) for kind in kinds]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *inputs)


def check(fn, sets, x=X, rtol=1e-9):
    """Compares the kinds that are covered, and says which they are."""
    one = pad(fn, sets)
    kinds = np.flatnonzero(one.covered)
    batched = jax.vmap(jax.value_and_grad(one), (None, 0, 0))
    values, gradients = jax.jit(batched, compiler_options=QUICKLY)(x, *stacked(one, sets, kinds))
    reference = jax.jit(jax.value_and_grad(fn), compiler_options=QUICKLY)
    for row, kind in enumerate(kinds):
        if shapes_of(sets[kind]) == one.shapes and len(kinds) > 1:
            continue  # it has no padding
        value, gradient = reference(x, sets[kind])
        assert np.isfinite(value) and np.isfinite(gradient).all()
        np.testing.assert_allclose(np.asarray(values)[row], value, rtol=rtol)
        np.testing.assert_allclose(np.asarray(gradients)[row], gradient, rtol=rtol, atol=rtol)
    return one.covered.tolist()


def weighted(array):
    """Sensitive to the place of each entry."""
    return jnp.sin(array.ravel() + np.arange(array.size)).sum()


def regression(x, d):
    return norm.logpdf(d["y"], d["design"] @ x, jnp.exp(x[1])).sum()


def moments(x, d):
    y = d["y"] * x[0]
    n = len(y)
    return y.mean() * y.var(ddof=1) - n * jnp.log(x[2]) + np.sqrt(n) * x[1] + x[1] ** n


def constants(x, d):
    n = len(d["y"])
    trend = x[0] * TIMES[:n] + x[1] * np.arange(n) + x[2] * np.linspace(0, 1, n) + jnp.asarray(TIMES)[:n]
    return jnp.sum((d["y"] - trend) ** 2 * TIMES[-n:])


def mixture(x, d):
    return logsumexp(norm.logpdf(d["y"][:, None], x) + jax.nn.log_softmax(x), axis=1).sum()


def poisson(x, d):
    rate = jnp.exp(x[0] + x[1] * d["t"])
    return jnp.sum(d["group"] * jnp.log(rate) - rate - gammaln(d["group"] + 1))


def irregular_times(x, d):
    y = d["y"]
    decay = jnp.exp(-x[2] * jnp.diff(d["t"]))
    return norm.logpdf(y[1:], decay * y[:-1], jnp.sqrt(1 - decay**2)).sum() + x[0] * y[-1] + x[1] * y[0]


def negative_base(x, d):
    return jnp.sum(x[1] ** d["group"].astype(float) + jnp.log(x[2] * (d["t"] + 1) - 0.7))


def kalman(x, d):
    def step(state, inputs):
        mean, variance = state
        y, gap = inputs
        variance = variance + x[2] * jnp.sqrt(x[0] * gap)
        gain = variance / (variance + 1)
        return (mean + gain * (y - mean), (1 - gain) * variance), norm.logpdf(y, mean, jnp.sqrt(variance + 1))

    (mean, _), terms = lax.scan(step, (x[1], 1.0), (d["y"][1:], jnp.diff(d["t"])))
    return terms.sum() + mean


def loops(x, d):
    y = d["y"]
    total = lax.fori_loop(1, len(y), lambda i, total: x[0] * total + y[i] * y[i - 1], x[1])
    last, path = lax.scan(lambda carry, item: (x[2] * carry + item, carry), total, y, reverse=True)
    count = lax.while_loop(lambda k: k < jnp.abs(y).sum(), lambda k: k + 1 / len(y), 0.0)
    return last + weighted(path) + lax.cond(x[0] > 0, lambda: y.mean() * x[0], lambda: y.max()) + count


def groups(x, d):
    residuals = d["y"] - x[d["group"]]
    chosen = jnp.take_along_axis(d["design"] * x, d["group"][:, None], axis=1)
    return weighted(jax.ops.segment_sum(residuals**2, d["group"], 3)) + chosen.sum()


def out_of_bounds(x, d):
    y = d["y"] * x[0]
    far = d["group"] * 3
    taken = y.at[far].get(mode="clip") + y.at[far].get(mode="fill", fill_value=2.0)
    added = y.at[far].add(x[1]) + y.at[far].add(x[2], mode="clip")
    return weighted(taken + added) + weighted(lax.dynamic_slice(y, [far.max()], [len(y) - 2]))


def assignments(x, d):
    y = d["y"] * x[0]
    return weighted(y.at[0].set(x[1]).at[1:-1].set(d["t"][2:] * x[2]).at[-2:].add(x[:2]))


def rearrangements(x, d):
    y = d["y"] * x[0]
    joined = jnp.concatenate([y, x, y[::-1], jnp.pad(y[-4::2], (1, 2), constant_values=x[1])])
    first, second = jnp.split(joined, [len(y) - 1])
    return weighted(first) + weighted(second) + weighted(jnp.stack([y, d["t"]])) + weighted(d["design"] * x)


def orders(x, d):
    y = -jnp.abs(d["y"]) * x[0]
    extremes = y.max() + (-y).min() + y.argmax() + (-y).argmin() + y.prod() + jnp.all(y < 0) + jnp.any(y > 0)
    return extremes + jnp.median(y) + weighted(y.cumsum() + lax.cummax(y, reverse=True) + jnp.argsort(-y))


def covariance(x, d):
    return jnp.exp(x[0] - (d["t"][:, None] - d["t"]) ** 2) + x[2] * jnp.eye(len(d["t"]))


def gaussian_process(x, d):
    return multivariate_normal.logpdf(d["y"], jnp.full(len(d["y"]), x[1]), covariance(x, d))


def general_solve(x, d):
    matrix = covariance(x, d)[::-1]
    return d["y"] @ jnp.linalg.solve(matrix, d["y"] - x[1]) + jnp.linalg.slogdet(matrix)[1]


@pytest.mark.parametrize(
    "fn",
    [
        regression,
        moments,
        constants,
        mixture,
        poisson,
        irregular_times,
        negative_base,
        kalman,
        loops,
        groups,
        out_of_bounds,
        assignments,
        rearrangements,
        orders,
        gaussian_process,
        general_solve,
    ],
)
def test_values_and_gradients_are_those_without_padding(fn):
    assert all(check(fn, [data(6), data(9)]))


def test_two_axes_are_ragged_independently():
    def fn(x, d):
        pairs = (d["y"][:, None] - x[0] * d["other"]) ** 2
        return logsumexp(-pairs, axis=1).sum() / len(d["other"]) + weighted(jnp.append(d["other"], d["y"] * x[1]))

    assert all(check(fn, [data(4, 7), data(6, 3)]))


def test_a_numpyro_model():
    numpyro = pytest.importorskip("numpyro")
    from numpyro import distributions
    from numpyro.infer.util import log_density

    def model(d):
        slope = numpyro.sample("slope", distributions.Normal().expand([2]))
        scale = numpyro.sample("scale", distributions.HalfNormal())
        with numpyro.plate("n", len(d["y"])):
            numpyro.sample("y", distributions.StudentT(4.0, slope[0] + slope[1] * d["t"], scale), obs=d["y"])
            numpyro.sample("group", distributions.Poisson(scale * d["t"]), obs=d["group"])

    def fn(x, d):
        return log_density(model, (d,), {}, {"slope": x[:2], "scale": x[2]})[0]

    assert all(check(fn, [data(6), data(9)]))


def test_single_precision():
    with jax.enable_x64(False):
        assert all(check(lambda x, d: constants(x, d) + groups(x, d), [data(6), data(9)], rtol=1e-4))


def test_an_elementwise_custom_derivative_is_kept():
    assert all(check(lambda x, d: jax.nn.softplus(d["design"] @ x).sum(), [data(6), data(9)], x=np.zeros(3)))


def test_kinds_of_another_form_are_not_covered():
    def fn(x, d):
        assert len(d["y"]) != 2
        return d["y"].sum() * x[0] if len(d["y"]) == 3 else jnp.sum(d["y"] ** 2 * x[1])

    assert check(fn, [data(n) for n in (0, 1, 2, 3, 4, 9)]) == [False, True, False, False, True, True]


def test_a_length_of_one_that_is_broadcast_is_not_taken_for_padding():
    assert check(lambda x, d: (d["y"] * d["other"]).sum() * x[0], [data(4, 1), data(6, 6)]) == [False, True]


def test_an_array_that_shrinks_as_the_data_grow_is_not_covered():
    assert check(lambda x, d: jnp.sum(x[0] * TIMES[len(d["y"]) :]), [data(4), data(6)]) == [False, True]


def test_extras_are_few_and_nothing_is_compiled(compilations):
    def fn(x, d):
        n = len(d["y"])
        return jnp.sum(d["y"] * TIMES[:n] * x[0]) / n + jnp.sum(TIMES * x[1]) / n

    one = pad(fn, [data(n) for n in (4, 5, 7)])
    assert [extra.tolist() for extra in one.extras(1)] == [[5], 5.0]
    assert not compilations


def test_other_lengths_under_one_template_give_the_same_program():
    def program(lengths):
        sets = [data(n) for n in lengths]
        one = pad(kalman, sets)
        return Program(lambda x, inputs: lax.map(lambda row: one(x, *row), inputs), X, stacked(one, sets, [0, 1]))

    assert program([4, 9])._code == program([5, 7, 9])._code


def test_an_array_edited_in_place_is_read_again():
    weights = np.ones(3)
    sets = [data(4), data(6)]
    with jax.enable_x64(False):
        before = pad(lambda x, d: jnp.sum(x * weights) * len(d["y"]), sets)
        weights *= 2
        after = pad(lambda x, d: jnp.sum(x * weights) * len(d["y"]), sets)
        value = after(X, padded(sets[0], before.shapes), after.extras(0))
    np.testing.assert_allclose(value, 8 * X.sum(), rtol=1e-5)


@pytest.mark.parametrize(
    ("fn", "words"),
    [
        (lambda x, d: d["y"] * x[0], "outputs depends on the length"),
        (lambda x, d: jnp.abs(jnp.fft.fft(d["y"])).sum(), "`fft`"),
        (lambda x, d: jnp.convolve(d["y"], x).sum(), "`conv_general_dilated`"),
        (lambda x, d: jnp.linalg.eigvalsh(covariance(x, d)).sum(), "`eigh`"),
        (lambda x, d: jax.random.normal(jax.random.key(0), d["y"].shape).sum(), "`random_bits`"),
        (lambda x, d: jax.pure_callback(np.sum, shapes_of(X[0]), d["y"]), "`pure_callback`"),
        (lambda x, d: jnp.pad(d["y"], (10 - len(d["y"]), 0)) @ np.arange(10.0), "`pad`"),
        (lambda x, d: d["y"][d["y"] > 0].sum(), "fails on data of the largest size"),
    ],
)
def test_refusals_name_the_cause(fn, words):
    with pytest.raises(CannotPad, match=words):
        pad(fn, [data(6), data(9)])


def test_padding_repeats_the_last_entries():
    shapes = shapes_of([np.zeros((2, 3)), np.zeros(2), 0.0])
    result = padded([np.array([[1, 2]]), np.zeros(0), 4.0], shapes)
    assert [leaf.tolist() for leaf in result] == [[[1, 2, 2], [1, 2, 2]], [0, 0], 4.0]
