import contextlib
import gc
import os
import shutil
import tempfile
from pathlib import Path

import jax
import pytest

import mpmc_jax

# PyTensor needs setuptools, which on Python 3.11 refuses to load once bilby has imported pip in the same process.
with contextlib.suppress(ImportError):
    import setuptools  # noqa: F401

# float32 is tested by passing float32 inputs, or inside `jax.enable_x64(False)`.
jax.config.update("jax_enable_x64", True)


def pytest_configure(config):
    """Set up, through the environment, what xdist's workers and the tests' subprocesses inherit."""
    if hasattr(config, "workerinput"):
        return
    patch = pytest.MonkeyPatch()
    config.add_cleanup(patch.undo)

    # Compiling is most of the suite's cost. Level 1 cuts it a little; level 0 cuts more, but runs five times slower.
    patch.setenv("XLA_FLAGS", f"--xla_backend_optimization_level=1 {os.environ.get('XLA_FLAGS', '')}".strip())
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        cache = tempfile.mkdtemp(prefix="mpmc-jax-tests-")
        config.add_cleanup(lambda: shutil.rmtree(cache, ignore_errors=True))
        patch.setenv("JAX_COMPILATION_CACHE_DIR", cache)
        patch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")  # the small programs are the ones that recur
        jax.config.update("jax_compilation_cache_dir", cache)
    patch.setenv("OPENBLAS_NUM_THREADS", "1")  # its idle threads spin, on the cores that other workers need

    # From any directory, a subprocess must import the same copy of the package as the tests do.
    home = Path(mpmc_jax.__file__).parents[1]
    if home.samefile(Path(__file__).parents[1]):
        patch.setenv("PYTHONPATH", str(home), prepend=os.pathsep)


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_programs():
    """Each one holds memory and memory mappings, of which Linux allows a process only so many."""
    yield
    jax.clear_caches()
    gc.collect()


@pytest.fixture
def compilations():
    """The names of the programs that are compiled during a test."""
    names = []

    def listen(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)
