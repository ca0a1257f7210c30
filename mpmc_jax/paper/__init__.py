"""The experiments of Cappé, Douc, Guillin, Marin and Robert (2008), written on the public API.

`table1`, `table2` and `pima` are pure, and work under jit. They run in JAX's default precision unless given a `dtype`.
"""

from ._pima import PUBLISHED_PIMA, pima, pima_data, pima_start, probit_log_likelihood
from ._two_modes import Study, Table1, table1, table2, two_modes, two_modes_start

__all__ = [
    "PUBLISHED_PIMA",
    "Study",
    "Table1",
    "pima",
    "pima_data",
    "pima_start",
    "probit_log_likelihood",
    "table1",
    "table2",
    "two_modes",
    "two_modes_start",
]
