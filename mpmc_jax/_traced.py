"""A function of one array, traced once, with everything that it closes over made explicit."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, PyTree

from ._tiles import localised


class Traced(eqx.Module):
    """Like `eqx.filter_closure_convert`, but it can be called with sharded arrays and inside `shard_map`.

    Its leaves are the closed-over arrays, so gradients to them can be taken or stopped.
    """

    consts: list
    jaxpr: Any = eqx.field(static=True)
    _outputs: Any = eqx.field(static=True)
    _mesh: Any = eqx.field(static=True)
    _retrace: Callable[[Array, list], PyTree] = eqx.field(static=True)

    def __init__(self, fn: Callable[[Array], PyTree], example: Array):
        def trace(x: Array) -> tuple[Any, Any]:
            # A fresh lambda, since JAX would otherwise hash `fn` and keep its tracers in a cache.
            program, shapes = jax.make_jaxpr(lambda y: localised(fn)(y), return_shape=True)(x)
            return program, jax.tree.structure(shapes)

        first, outputs = trace(example)

        def retrace(x: Array, consts: list) -> list:
            current = {id(old): new for old, new in zip(first.consts, consts, strict=True)}
            program = trace(x)[0]
            return jax.core.eval_jaxpr(program.jaxpr, [current.get(id(const), const) for const in program.consts], x)

        self.consts, self.jaxpr, self._outputs = list(first.consts), first.jaxpr, outputs
        self._mesh, self._retrace = jax.sharding.get_abstract_mesh(), retrace

    def __call__(self, x: Array) -> PyTree:
        mesh = jax.sharding.get_abstract_mesh()
        # A jaxpr remembers the mesh that it was traced under, and one from outside a shard_map cannot run inside.
        if mesh.manual_axes and mesh != self._mesh:
            return self._outputs.unflatten(self._retrace(x, self.consts))
        return self._outputs.unflatten(jax.core.eval_jaxpr(self.jaxpr, self.consts, x))
