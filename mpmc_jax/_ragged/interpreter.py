"""Runs the template's listing on padded arrays, through its calls, branches and loops.

An elementwise step keeps whatever is in the padding, or in its derivatives, where it is. Every other step could move
it, so has a select on each side.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from .blocks import Block, Size, refusal, same, varies
from .listing import CALLS, Body, Step, Use, scan_counts
from .rules import ELEMENTWISE, RULES, Operation, unchanged


class Interpreter(NamedTuple):
    numbers: tuple[Size, ...]
    constants: list
    differs: list[bool]  # for each constant, whether it depends on the data set

    def run(self, body: Body, *arrays: Any) -> list:
        variables = [Block(array, self.numbers[shape]) for array, shape in zip(arrays, body.inputs, strict=True)]
        for step in body.steps:
            operands = [self._read(use, variables) for use in step.inputs]
            variables.extend(self._apply(step, operands))
        return [self._read(use, variables).array for use in body.outputs]

    def _read(self, use: Use, variables: list[Block]) -> Block:
        sizes = self.numbers[use.shape]
        array = self.constants[use.source] if use.is_constant else variables[use.source].array
        if sizes and array.shape != use.template:
            array = lax.slice(array, [0] * len(sizes), use.template)
        block = Block(array, sizes)
        if use.is_constant or same(sizes, variables[use.source].sizes):
            return block
        return Block(block.cleaned(), sizes)  # what is padding here is real to the variable's other users

    def _apply(self, step: Step, operands: list[Block]) -> list[Block]:
        sizes = [self.numbers[shape] for shape in step.outputs]
        op = Operation(step.name, step.equation, sizes, self.numbers[step.parameters])
        arrays = [operand.array for operand in operands]
        if not varies(*self.numbers[step.all_numbers]) and not any(self.differs[step.inner_constants]):
            results = op.bind(*arrays)
        elif step.name.startswith("custom_") and step.name in CALLS and self._is_elementwise(step.bodies[0]):
            results = unchanged(op, *operands)  # keeps the rule, without which softplus has no slope at zero
        elif step.name in CALLS:
            return list(map(Block, self.run(step.bodies[0], *arrays), sizes))
        elif step.bodies:
            results = _CONTROL_FLOW[step.name](self, op, step.bodies, arrays)
        elif step.name in RULES:
            results = RULES[step.name](op, *operands)
        else:
            raise refusal(step.name)
        results = results if step.equation.primitive.multiple_results else [results]
        blocks = list(map(Block, results, sizes))
        if step.name in ELEMENTWISE:
            return blocks
        return [Block(block.cleaned(), block.sizes) for block in blocks]

    def _is_elementwise(self, body: Body) -> bool:
        """Whether the template's own code is right for the real entries of every data set."""
        uses = [*body.outputs, *[use for step in body.steps for use in step.inputs]]
        if any(use.is_constant and self.differs[use.source] for use in uses):
            return False
        return all(
            self._is_elementwise(step.bodies[0])
            if step.name in CALLS
            else step.name in {*ELEMENTWISE, "broadcast_in_dim"} and not varies(*self.numbers[step.parameters])
            for step in body.steps
        )


def has_rule(name: str) -> bool:
    return name in RULES or name in _CONTROL_FLOW


def _cond(interpreter: Interpreter, op: Operation, bodies: list[Body], arrays: list) -> list:
    index, *operands = arrays
    branches = [functools.partial(interpreter.run, body) for body in bodies]
    return lax.switch(index, branches, *operands)


def _while(interpreter: Interpreter, op: Operation, bodies: list[Body], arrays: list) -> list:
    test, body = bodies
    if test.outputs[0].template:
        raise refusal("while_loop", "under `vmap`, with sizes or constants that depend on the length of the data")
    for_test, for_body, initial = _divided(arrays, [op.params["cond_nconsts"], op.params["body_nconsts"]])
    return lax.while_loop(
        lambda carry: interpreter.run(test, *for_test, *carry)[0],
        lambda carry: interpreter.run(body, *for_body, *carry),
        initial,
    )


def _scan(interpreter: Interpreter, op: Operation, bodies: list[Body], arrays: list) -> list:
    consts, initial, sequences = _divided(arrays, scan_counts(op.params))
    (length,) = op.numbers
    if varies(length) and op.equation.effects:
        raise refusal("scan", "with side effects, for a number of steps that depends on the length of the data")
    reverse = op.params["reverse"]
    first = length - 1 if reverse else 0
    first_items = [jnp.asarray(sequence)[first] for sequence in sequences] if varies(length) else []

    def advance(carry: list, inputs: tuple[Int[Array, ""], list]) -> tuple[list, list]:
        index, items = inputs

        def where_real(real: list, otherwise: list) -> list:
            if not varies(length):
                return real
            return [lax.select(index < length, *pair) for pair in zip(real, otherwise, strict=True)]

        # A step in the padding repeats the first real one, which is known to end and to have derivatives.
        arguments = where_real([*carry, *items], [*initial, *first_items])
        results = interpreter.run(bodies[0], *consts, *arguments)
        return where_real(results[: len(carry)], carry), results[len(carry) :]

    indices = jnp.arange(op.params["length"], dtype=jnp.int32)
    final, stacked = lax.scan(advance, initial, (indices, sequences), reverse=reverse, unroll=op.params["unroll"])
    return [*final, *stacked]


def _linear_solve(interpreter: Interpreter, op: Operation, bodies: list[Body], arrays: list) -> list:
    *consts, right_sides = _divided(arrays, op.params["const_lengths"])
    if len(bodies) != len(consts) or len(op.sizes) != len(right_sides):
        raise refusal(op.name)

    def run(which: int, _: Any, vectors: list) -> list:
        return interpreter.run(bodies[which], *consts[which], *vectors)

    multiply = functools.partial(run, 0, None)
    solve = functools.partial(run, 2)
    solve_transposed = functools.partial(run, 3)
    return lax.custom_linear_solve(multiply, right_sides, solve, solve_transposed)


def _divided(arrays: list, counts: Sequence[int]) -> list[list]:
    """Groups of these sizes, and then the rest."""
    remaining = iter(arrays)
    groups = [[next(remaining) for _ in range(count)] for count in counts]
    return [*groups, list(remaining)]


_CONTROL_FLOW = {"cond": _cond, "custom_linear_solve": _linear_solve, "scan": _scan, "while": _while}
