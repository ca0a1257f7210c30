"""A model's computation apart from its data, so that a second dataset reuses the compiled sampler.

Models get their data from arguments, globals, data frames and graph constants, so the model object says little about
what it will compute. It is traced on every call, and two traces count as one function if they lower to the same text.
"""

import functools
import hashlib
import uuid
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree


class Program:
    """`program(inputs, *data)`. Programs that compute the same function are equal, so jit compiles them once."""

    def __init__(self, jaxpr: Any, outputs: Any, fingerprint: str):
        self._jaxpr, self._outputs, self._fingerprint = jaxpr, outputs, fingerprint

    def __call__(self, inputs: PyTree, *data: Array) -> PyTree:
        return self._outputs.unflatten(jax.core.eval_jaxpr(self._jaxpr, data, *jax.tree.leaves(inputs)))

    def __hash__(self) -> int:
        return hash(self._fingerprint)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._fingerprint == other._fingerprint


def separate(fn: Callable[[PyTree], PyTree], example: PyTree) -> tuple[Program, tuple[Array, ...]]:
    """`fn` as a program, and the arrays that it closed over."""
    # The lambda is new each time, so JAX cannot answer from a trace that saw older data.
    traced, shapes = jax.make_jaxpr(lambda inputs: fn(inputs), return_shape=True)(example)
    data, outputs = tuple(map(jnp.asarray, traced.consts)), jax.tree.structure(shapes)
    unnamed = Program(traced.jaxpr, outputs, uuid.uuid4().hex)
    text = jax.jit(unnamed, keep_unused=True).lower(example, *data).as_text()
    # The text shows neither what a callback does, nor the values of constants that are buried in inner functions.
    if "callback" in text or "jax.const" in text:
        return unnamed, data
    described = f"{text}{jax.tree.structure(example)}{outputs}"
    return Program(traced.jaxpr, outputs, hashlib.sha256(described.encode()).hexdigest()), data


def map_rows(fn: Callable[[PyTree], PyTree], rows: PyTree) -> PyTree:
    """`jit(vmap(fn))(rows)`, compiled once for all datasets."""
    program, data = separate(fn, jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), rows))
    return _map_rows(program, rows, data)


@functools.partial(jax.jit, static_argnums=0)
def _map_rows(program: Program, rows: PyTree, data: tuple) -> PyTree:
    return jax.vmap(lambda row: program(row, *data))(rows)


def outputs_reached(fn: Callable[[PyTree, PyTree], dict[str, Array]], source: PyTree, rest: PyTree) -> set[str]:
    """The entries of `fn(source, rest)` that may depend on `source`."""
    traced, shapes = jax.make_jaxpr(fn, return_shape=True)(source, rest)
    reached = set(map(id, traced.jaxpr.invars[: len(jax.tree.leaves(source))]))
    for equation in traced.jaxpr.eqns:
        if not reached.isdisjoint(map(id, equation.invars)):
            reached.update(map(id, equation.outvars))
    return {name for name, output in zip(sorted(shapes), traced.jaxpr.outvars, strict=True) if id(output) in reached}
