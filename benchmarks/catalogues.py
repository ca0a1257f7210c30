"""`sample_many` beside BlackJAX's NUTS and nested slice sampler, both under vmap, on catalogues with known answers."""

import math
import warnings
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from catalogue_models import CATALOGUES
from harness import CORES, Report, configure, count, isolated, parser, timed
from jax.nn import log_sigmoid

import mpmc_jax as mpmc
from mpmc_jax._catalogue import births, chunks, finish, fit, schedule, search

ESS = 1000
WARM_UP, KEPT = 300, 1500
LIVE, DELETED, MOST_ITERATIONS = 500, 100, 300
# The value at which each has no effect.
TAKEN_OUT = {
    "lessons": (schedule, lambda modes: np.full((search.SURVEY, modes.points.shape[-1]), np.nan, modes.points.dtype)),
    "APART": (search, -math.inf),
    "DEPTH": (search, math.inf),
    "PATIENCE": (search, 0),
    "TOLERATED_UNFOUND": (search, math.inf),
    "REACH": (search, 0),
    "MOST_SURVEYS": (search, 1),
    "PASSES": (fit, 1),
    "TEMPERED_ESS": (fit, 0),
    "SHRINKAGE": (fit, 0),
    "STEPS": (births, 1),
    "MARGIN": (births, -math.inf),
    "THIN_DIRECTIONS": (births, math.inf),
    "MOST_REPAIRS": (finish, 0),
}


def ours(model, data):
    def run(seed):
        options = {"bounds": model.bounds, "target_ess": ESS, "progress": False}
        with warnings.catch_warnings(action="ignore"):
            results = mpmc.sample_many(seed, model.logdensity, model.centre, data, **options)
        return results.samples, results.log_weights, results.log_evidence, results.reliable

    return run


def over_catalogue(one, data):
    """Each device or core has a share. On a CPU the batches are small, which wait less for their slowest."""
    on_cpu = jax.default_backend() == "cpu"
    mapped = jax.pmap(lambda *share: jax.lax.map(lambda pair: one(*pair), share, batch_size=8 if on_cpu else 2048))
    shape = jax.local_device_count(), -1

    def run(seed):
        keys = jax.random.split(jax.random.key(seed), len(data)).reshape(shape)
        outputs = mapped(keys, data.reshape(*shape, data.shape[1]))
        return jax.tree.map(lambda leaf: np.asarray(leaf).reshape(len(data), *leaf.shape[2:]), outputs)

    return run


def nuts(model, data):
    """One chain each, with a dense metric. A chain with a divergence counts as flagged."""
    import blackjax

    lower, upper = np.array(model.box, float)

    def constrained(u):
        return jnp.concatenate([lower + (upper - lower) * jax.nn.sigmoid(u[:2]), u[2:]])

    def one(key, y):
        def logdensity(u):
            return model.logdensity(constrained(u), y) + jnp.sum(log_sigmoid(u[:2]) + log_sigmoid(-u[:2]))

        warm_key, key = jax.random.split(key)
        adaptation = blackjax.window_adaptation(blackjax.nuts, logdensity, is_mass_matrix_diagonal=False)
        (state, settings), _ = adaptation.run(warm_key, jnp.asarray(model.centre).at[:2].set(0), WARM_UP)

        def advance(state, key):
            state, info = blackjax.nuts(logdensity, **settings).step(key, state)
            return state, (constrained(state.position), info.is_divergent)

        _, (draws, diverged) = jax.lax.scan(advance, state, jax.random.split(key, KEPT))
        return draws, jnp.zeros(KEPT), None, ~diverged.any()

    return over_catalogue(one, data)


def nested(model, data):
    """Until the live points hold under 1% of the evidence. One that runs out of iterations counts as flagged."""
    import blackjax

    lower, upper = np.array(model.box, float)
    p = len(model.centre)
    shrinking = np.cumsum(1 / (LIVE - np.arange(DELETED)))  # of the log volume, over one iteration's deletions
    log_shells = np.log(-np.diff(np.exp(-shrinking), prepend=1))

    def log_prior(x):
        return jnp.where(((x[:2] > lower) & (x[:2] < upper)).all(), model.log_prior(x), -np.inf)

    def one(key, y):
        sampler = blackjax.nss(log_prior, lambda x: model.log_likelihood(x, y), 2 * p, DELETED)
        box_key, rest_key, key = jax.random.split(key, 3)
        mean, sd = np.array(model.prior, float)[:, None]
        in_box = jax.random.uniform(box_key, (LIVE, 2), minval=lower, maxval=upper)
        state = sampler.init(jnp.hstack([in_box, mean + sd * jax.random.normal(rest_key, (LIVE, p - 2))]))

        def unfinished(carry):
            i, state, *_ = carry
            return (i < MOST_ITERATIONS) & (state.integrator.logZ_live - state.integrator.logZ > math.log(0.01))

        def advance(carry):
            i, state, draws, log_weights = carry
            state, info = sampler.step(jax.random.fold_in(key, i), state)
            order = jnp.argsort(info.particles.loglikelihood)
            new = info.particles.loglikelihood[order] + log_shells - i * shrinking[-1]
            return i + 1, state, draws.at[i].set(info.particles.position[order]), log_weights.at[i].set(new)

        dead = jnp.zeros((MOST_ITERATIONS, DELETED, p)), jnp.full((MOST_ITERATIONS, DELETED), -np.inf, float)
        i, state, draws, log_weights = jax.lax.while_loop(unfinished, advance, (0, state, *dead))
        live = state.particles.loglikelihood - i * shrinking[-1] - math.log(LIVE)
        draws = jnp.concatenate([draws.reshape(-1, p), state.particles.position])
        log_weights = jnp.concatenate([log_weights.ravel(), live])
        return draws, log_weights, jax.nn.logsumexp(log_weights), i < MOST_ITERATIONS

    return over_catalogue(one, data)


METHODS = {"sample_many": ours, "NUTS": nuts, "nested": nested}


def measure(name, method, size, x64, without=None):
    """In a process of its own. The second call is the one that is scored."""
    configure(1 if method == "sample_many" else CORES, x64)
    model = CATALOGUES[name]
    data = model.simulate(size - size % jax.local_device_count())
    if without:
        mock.patch.object(TAKEN_OUT[without][0], without, TAKEN_OUT[without][1]).start()
    run = METHODS[method](model, data)
    first, _ = timed(lambda: run(0))
    with mock.patch.object(chunks.Host, "fit", autospec=True, side_effect=chunks.Host.fit) as on_host:
        later, (draws, log_weights, log_evidence, reliable) = timed(lambda: run(1))
    answers = list(model.answers(data))
    evidences = [None] * len(data) if log_evidence is None else log_evidence
    right = np.array(
        [answer.is_met_by(*fit) for answer, *fit in zip(answers, draws, log_weights, evidences, strict=True)]
    )
    errors = None if log_evidence is None else log_evidence - np.array([answer.log_evidence for answer in answers])
    return {
        "ms_each": 1000 * later / len(data),
        "first_extra": first - later,
        "good": np.mean(right & reliable),
        "silent": np.mean(~right & reliable),
        "log_z_error": None if errors is None else np.sqrt(np.mean(errors**2)),
        "on_host": on_host.call_count / len(data),
    }


def main():
    arguments = parser(__doc__)
    arguments.add_argument("names", nargs="*", default=list(CATALOGUES))
    arguments.add_argument("--methods", nargs="+", default=list(METHODS), choices=METHODS)
    arguments.add_argument("--size", type=count, default=400, help="data sets for sample_many")
    arguments.add_argument("--peer-size", type=count, default=96, help="the first of them, for the peers")
    arguments.add_argument("--float32", action="store_true")
    arguments.add_argument("--without", nargs="+", default=[], choices=TAKEN_OUT, help="also run without each of these")
    options = arguments.parse_args()
    configure()
    report = Report("catalogues", options)
    report.table(
        name=("Catalogue", "{}"),
        method=("Method", "{}"),
        ms_each=("ms for each", "{:,.1f}"),
        ratio=("Times ours", "{:.1f}"),
        first_extra=("First call, extra s", "{:.0f}"),
        good=("Right and unflagged", "{:.1%}"),
        silent=("Silently wrong", "{:.1%}"),
        log_z_error=("RMS error of log Z", "{:.3f}"),
    )
    for name in options.names:
        runs = [(method, None) for method in options.methods] + [("sample_many", part) for part in options.without]
        reference = None
        for method, without in runs:
            size = options.size if method == "sample_many" else options.peer_size
            (row,) = isolated(measure, name, method, size, not options.float32, without)
            reference = reference or (row["ms_each"] if method == "sample_many" else None)
            label = f"without {without}" if without else method
            report.row(name=name, method=label, ratio=reference and row["ms_each"] / reference, **row)


if __name__ == "__main__":
    main()
