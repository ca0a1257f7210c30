"""What lets a front end be written once, for a direct call in NumPy and for one under jit, vmap, scan or grad."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import jax
import numpy as np
from jaxtyping import PyTree

from .._base.arrays import AnyArray
from .._base.compiled import compiled
from .._base.inputs import NOT_TRACEABLE, is_traced
from .._base.program import Program


def known(array: Any) -> AnyArray:
    """As a NumPy array, unless it is traced. JAX would compile each operation on it, and again for each shape."""
    return array if is_traced(array) else np.asarray(array)


def frozen(tree: PyTree) -> PyTree:
    """With no gradient. Leaves that are not traced stay as they are."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


def map_rows(fn: Callable[[PyTree], PyTree], rows: PyTree, differentiable: bool = False) -> PyTree:
    """`jit(vmap(fn))(rows)`, compiled once for all datasets.

    Unless it is `differentiable`, gradients stop at what `fn` reads, so `fn` need have no derivative.
    """
    example = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], jax.typeof(leaf).dtype), rows)
    program = Program(fn, example)
    return map_program(program, rows) if differentiable else map_program(frozen(program), frozen(rows))


@compiled
def map_program(program: Program, rows: PyTree) -> PyTree:
    return jax.vmap(program)(rows)


def refuse_under_trace(culprit: str, remedy: str) -> NoReturn:
    raise TypeError(f"{culprit}, so it cannot be used under jit, vmap, scan or grad. {remedy}")


@contextlib.contextmanager
def requiring_jax(name: str) -> Iterator[None]:
    """Around the tracing of a user's function, to name it if it needs the host."""
    try:
        yield
    except (TypeError, ValueError, IndexError) as error:
        if not _needs_host(error):
            raise
        refuse_under_trace(
            f"{name} uses NumPy, SciPy, assignment in place or Python control flow on a traced value",
            "Write it with jax.numpy, or sample outside the transformation",
        )


def _needs_host(error: BaseException | None) -> bool:
    if error is None:
        return False
    return isinstance(error, NOT_TRACEABLE) or "immutable" in str(error) or _needs_host(error.__cause__)
