"""Late imports of optional libraries."""

import importlib
from typing import Any


def require(module: str, extra: str, use: str) -> Any:
    """The module, or an error that says how to install it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        package = module.partition(".")[0]
        if (error.name or "").partition(".")[0] != package:
            raise  # the library is there, and something that it needs is not
        raise ImportError(
            f"{use} needs {package}, which is not installed. Run `pip install {package}`, "
            f"or install mpmc_jax with its [{extra}] extra"
        ) from error
