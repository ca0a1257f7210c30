"""Reproduce the experiments of Cappé, Douc, Guillin, Marin and Robert (2008), and print our figures beside theirs."""

import argparse
import functools
import os
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from . import paper
from .paper._common import text_table

_EXPERIMENTS = ("table1", "table2", "pima")


def _integer(minimum: int, maximum: int = 2**31 - 1) -> Callable[[str], int]:
    def integer(text: str) -> int:
        if not minimum <= int(text) <= maximum:
            raise argparse.ArgumentTypeError(f"must be from {minimum} to {maximum}; got {text}")
        return int(text)

    return integer


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "python -m mpmc_jax", description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    add, positive = parser.add_argument, _integer(1)
    add("--only", nargs="+", choices=_EXPERIMENTS, default=_EXPERIMENTS, help="the experiments to run")
    add("--seed", type=_integer(0), default=0, help="seed of every random draw")
    add("--precision", choices=("float32", "float64"), default="float64", help="of all the arithmetic")
    add("--runs", type=positive, default=100, help="runs of each variant in Table 2")
    add("--samples", type=positive, default=5000, help="draws in each step of Table 2; the paper also tries 20000")
    add("--steps", type=positive, default=20, help="steps in each run of Table 2")
    add("--pima-rows", type=int, nargs="+", choices=(200, 532), default=(200, 532), help="records to fit")
    add("--pima-samples", type=positive, default=10_000, help="draws in each step of the Pima example")
    add("--pima-steps", type=_integer(0), default=10, help="steps in the Pima example")
    return parser


def _use_every_core() -> None:
    """One CPU device for each core, unless the user has chosen a number."""
    if jax.config.jax_num_cpu_devices > 0 or "device_count" in os.environ.get("XLA_FLAGS", ""):
        return
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    jax.config.update("jax_num_cpu_devices", cores or 1)


def _timed(experiment: Callable, seed: int) -> tuple[Any, str]:
    """The outcome of one jitted call, and its times in words."""
    key, start = jax.random.key(seed), time.perf_counter()
    program = jax.jit(experiment).lower(key).compile()
    compiled = time.perf_counter()
    outcome = jax.block_until_ready(program(key))
    return outcome, f"compiled in {compiled - start:.1f} s, ran in {time.perf_counter() - compiled:.1f} s"


def _table1(options: argparse.Namespace) -> str:
    table, times = _timed(paper.table1, options.seed)
    return f"Table 1: five proposals for the two-mode target; {times}\n{table}"


def _table2(options: argparse.Namespace) -> str:
    runs, samples, steps = options.runs, options.samples, options.steps
    study, times = _timed(lambda key: paper.table2(key, runs, samples, steps), options.seed)
    return f"Table 2: 4 x {runs} runs of {steps} steps of {samples:,} draws, in one call; {times}\n{study}"


def _pima(options: argparse.Namespace, rows: int) -> str:
    samples, steps = options.pima_samples, options.pima_steps
    mesh = Mesh(np.array(jax.local_devices()), ("draws",)) if jax.local_device_count() > 1 else None

    def both(key: jax.Array) -> list:
        results = [
            paper.pima(key, rows, samples, steps, rao_blackwell=name != "plain", mesh=mesh)
            for name in paper.PUBLISHED_PIMA
        ]
        return [(result, result.expectation()[0]) for result in results]

    outcomes, times = _timed(both, options.seed)
    lines, warnings = [], []
    for (name, published), (result, mean) in zip(paper.PUBLISHED_PIMA.items(), outcomes, strict=True):
        evidence = f"{float(result.log_evidence):.3f} +- {float(result.log_evidence_se):.3f}"
        lines.append([name, *(f"{value:.4f}" for value in mean.tolist()), evidence, f"{float(result.perplexity):.3f}"])
        if rows == 200:
            lines.append(["  paper", *map(str, published), "", ""])
        if not result.reliable:
            warnings.append(f"The {name} result is unreliable. {result.message}")
    header = ["posterior mean", "intercept", "npreg", "glu", "bmi", "age", "log evidence", "perplexity"]
    note = ["The paper's figures belong to these 200 rows, though its text says 532."] * (rows == 200)
    title = f"Pima, {rows} rows: {steps} steps of {samples:,} draws; {times}"
    return "\n".join([title, text_table(header, lines), *note, *warnings])


def main(arguments: Sequence[str] | None = None) -> None:
    parser = _parser()
    options, start = parser.parse_args(arguments), time.perf_counter()
    _use_every_core()
    jax.config.update("jax_enable_x64", options.precision == "float64")
    devices = jax.local_devices()
    print(f"Devices: {len(devices)} x {devices[0].device_kind}; JAX {jax.__version__}; {options.precision}", flush=True)

    reports: dict[str, list[Callable]] = {
        "table1": [_table1],
        "table2": [_table2],
        "pima": [functools.partial(_pima, rows=rows) for rows in options.pima_rows],
    }
    for name in options.only:
        for report in reports[name]:
            try:
                print("\n" + report(options), flush=True)
            except ValueError as error:  # sizes that cannot fit in memory
                parser.error(str(error))
    print(f"\nTotal: {time.perf_counter() - start:.0f} s")


if __name__ == "__main__":
    main()
