"""Keep linear algebra on small matrices to one thread."""

from contextlib import AbstractContextManager
from functools import cache
from importlib import import_module
from typing import cast

from threadpoolctl import ThreadpoolController


def one_blas_thread() -> AbstractContextManager[object]:
    """OpenBLAS wakes its threads even for a 4 x 4 matrix. On busy cores, waiting for them takes many times the work."""
    return cast(AbstractContextManager[object], _controller().limit(limits=1, user_api="blas"))


@cache
def _controller() -> ThreadpoolController:
    # SciPy has a BLAS of its own, which is found only if it is loaded.
    import_module("scipy.linalg")
    return ThreadpoolController()
