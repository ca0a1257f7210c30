"""A snapshot changes whenever what a function computes could have, or there is none."""

import functools
import math
import pickle
import random
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import logsumexp
from jax.scipy.stats import norm

import mpmc_jax as mpmc
from mpmc_jax._base.snapshot import Latest, snapshot
from mpmc_jax._kernel import algorithm, plan

TABLE = {"rows": [np.zeros(3), 1.0]}
settings = types.ModuleType("settings")
settings.scale = 1.0
SHIFT = 0.0


def helper(x, depth=2):
    return x + SHIFT if depth == 0 else helper(x, depth - 1)


def plain(x):
    terms = [norm.logpdf(row, x).sum() for row in TABLE["rows"]]
    return logsumexp(jnp.array(terms)) + math.log(np.pi) + np.sqrt(settings.scale) * (lambda: helper(x))()


CHANGES = {
    "an array in place": lambda patch: TABLE["rows"][0].__setitem__(1, TABLE["rows"][0][1] + 1),
    "a list": lambda patch: patch.setitem(TABLE, "rows", [*TABLE["rows"], 2.0]),
    "a number's type": lambda patch: patch.setitem(TABLE, "rows", [TABLE["rows"][0], 1]),
    "a module's attribute": lambda patch: patch.setattr(settings, "scale", 2.0),
    "the sign of a zero, two calls down": lambda patch: patch.setitem(globals(), "SHIFT", -0.0),
    "a default": lambda patch: patch.setattr(helper, "__defaults__", (3,)),
    "a helper": lambda patch: patch.setitem(globals(), "helper", lambda x: x),
    "a helper's code": lambda patch: patch.setattr(helper, "__code__", (lambda x, depth: x).__code__),
    "a library's function": lambda patch: patch.setattr(norm, "logpdf", lambda x, mean: x - mean),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("wrap", [lambda fn: fn, jax.jit, functools.partial], ids=["itself", "jitted", "partial"])
def test_a_change_to_anything_that_it_reads_is_seen(change, wrap, monkeypatch):
    fn = wrap(plain)
    before = snapshot(fn)
    assert before is not None and snapshot(fn) == before
    CHANGES[change](monkeypatch)
    assert snapshot(fn) != before


def test_a_closure_is_followed_and_a_new_lambda_is_no_change():
    def closing_over(data):
        return lambda x: x @ data

    data = jnp.ones(2)
    assert snapshot(closing_over(data)) == snapshot(closing_over(data)) != snapshot(closing_over(data + 1))


def imports(x):
    import time

    return x * time.time()


def assigns(x):
    global SHIFT
    SHIFT = x


OPAQUE = {
    "an instance": lambda x, model=types.SimpleNamespace(y=1): x - model.y,  # noqa: B008
    "a method": random.Random(0).random,
    "NumPy's generator": lambda x: x + np.random.normal(),
    "Python's generator": lambda x: x + random.random(),
    "a file": lambda x: x + jnp.load("data.npy"),
    "a name looked up at run time": lambda x: x + globals()["SHIFT"],
    "a module as a value": lambda x: x + getattr(settings, "scale", 1),
    "a private attribute": lambda x: x + helper.__globals__["SHIFT"],
    "a callback": lambda x: jax.pure_callback(np.sin, x, x),
    "an array of objects": lambda x, data=np.array([[]], object): x,  # noqa: B008
    "a missing name": lambda x: undefined,
    "an import": imports,
    "an assignment": assigns,
}


@pytest.mark.parametrize("case", OPAQUE)
def test_what_cannot_be_followed_has_none(case):
    assert snapshot(OPAQUE[case]) is None


def test_a_program_is_prepared_again_for_other_types_settings_or_traces():
    latest, prepared = Latest(), []

    def count(x):
        latest.call(helper, (x,), lambda: prepared.append(x) or (lambda arrays: None))
        return len(prepared)

    assert [count(x) for x in (np.ones(2), np.zeros(2), np.ones(3), np.ones(3, "f"), np.ones(3, "f"))] == [
        1,
        1,
        2,
        3,
        3,
    ]
    with jax.enable_x64(False):
        assert count(np.ones(3, "f")) == 4
    jax.make_jaxpr(lambda: [count(np.ones(3, "f")), count(np.ones(3, "f"))])()
    assert len(prepared) == 6
    assert isinstance(pickle.loads(pickle.dumps(latest)), Latest)


@pytest.mark.parametrize("driver", ["step", "run"])
def test_a_direct_call_traces_only_after_a_change_and_then_sees_it(driver, monkeypatch):
    height, traces = np.zeros(1), []
    for module in (algorithm, plan):
        monkeypatch.setattr(module, "Density", lambda *a, made=module.Density: traces.append(a) or made(*a))

    def log_density(x):
        return norm.logpdf(x).sum() + height.sum() * x.size

    start = mpmc.GaussianMixture([1.0], [[0.0]], [[[1.0]]])
    kernel = mpmc.MPMC(log_density, 16)
    calls = {
        "step": lambda key: kernel.step(key, kernel.init(start))[1],
        "run": lambda key: mpmc.run(key, log_density, start, 16, 0),
    }
    for number, height[0] in enumerate((0.0, 3.0), 1):
        for key in range(3):
            assert calls[driver](key).log_evidence == pytest.approx(height[0], abs=1e-12)
        assert len(traces) == number
