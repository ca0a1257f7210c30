"""`jit` for programs that contain a user's function, whose compiled code must not pile up for ever.

JAX keeps an executable for as long as the function that was jitted lives, and static arguments for longer. So each is
jitted through a wrapper of our own, what is static reaches it by a weak reference, and `forget_compiled` lets go.
"""

import dataclasses
import functools
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
from jaxtyping import PyTree

Options = tuple[tuple[str, str], ...]  # for the compiler


def compiled(fn: Callable, options: Options = ()) -> Callable:
    """As `equinox.filter_jit`: arrays are traced, and other leaves are static."""

    @functools.wraps(fn)
    def on_arrays(static: tuple, arrays: list) -> tuple:
        return split_output(fn(*joined_inputs(static, arrays)))

    @functools.wraps(fn)
    def call(*inputs: Any) -> Any:
        static, arrays = split_inputs(inputs)
        held = _held(static)
        return joined_output(*_jit(on_arrays, options)(weakref.ref(held), arrays))

    return call


def bound(fn: Callable, fixed: tuple, varying: tuple, options: Options, name: str) -> Callable[[list], Any]:
    """`fn(*fixed, *varying)` in one dispatch, as a function of the varying arrays that `split_inputs` gives."""
    static, arrays = split_inputs((*fixed, *varying))
    known = arrays[: len(jax.tree.leaves(fixed))]
    held = _held((fn, static))
    program = _jit(as_program, options, name)
    return lambda arrays: joined_output(*program(weakref.ref(held), known + arrays))


def as_program(fixed: tuple[Callable, tuple], arrays: list, further: tuple = ()) -> tuple:
    """A function of the inputs that `split_inputs` took apart, and of any further ones. Its output is split too."""
    fn, static = fixed
    return split_output(fn(*joined_inputs(static, arrays), *further))


def traced(fn: Callable, static: Hashable, *arrays: PyTree, options: Options = ()) -> jax.stages.Traced:
    """`fn(static, *arrays)`, ready to be lowered."""
    held = _held(static)
    return _jit(fn, options).trace(weakref.ref(held), *arrays)


def forget_compiled() -> None:
    _jit.cache_clear()
    _held.cache_clear()


@dataclasses.dataclass(frozen=True, eq=False)
class _Held:
    value: Any


@functools.cache
def _held(static: Hashable) -> _Held:
    return _Held(static)


@functools.cache
def _jit(fn: Callable, options: Options, name: str | None = None) -> Any:
    def wrapper(held: Callable[[], _Held], *arrays: Any) -> Any:
        return fn(held().value, *arrays)

    wrapper.__name__ = name or fn.__name__
    return jax.jit(wrapper, static_argnums=0, compiler_options=dict(options) or None)


def split_inputs(inputs: PyTree) -> tuple[tuple, list]:
    """What is static, with its types since 1 equals 1.0, and the arrays."""
    leaves, structure = jax.tree.flatten(inputs)
    others = tuple([None if eqx.is_array(leaf) else (type(leaf), leaf) for leaf in leaves])
    return (structure, others), [leaf if other is None else None for leaf, other in zip(leaves, others, strict=True)]


def joined_inputs(static: tuple, arrays: list) -> PyTree:
    structure, others = static
    return structure.unflatten(
        [array if other is None else other[1] for array, other in zip(arrays, others, strict=True)]
    )


@dataclasses.dataclass(frozen=True)
class Static:
    """One static input, that is not taken apart as a pytree."""

    value: Any


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class _Rest:
    value: Any


def split_output(output: PyTree) -> tuple[PyTree, _Rest | None]:
    arrays, rest = eqx.partition(output, eqx.is_array)
    return arrays, _Rest(rest) if jax.tree.leaves(rest) else None


def joined_output(arrays: PyTree, rest: _Rest | None) -> PyTree:
    return arrays if rest is None else eqx.combine(arrays, rest.value)
