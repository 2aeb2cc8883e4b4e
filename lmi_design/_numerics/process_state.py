"""The two settings of the process that the library changes for a while: threads and warnings."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from typing import Any

import numpy as np
import scipy.linalg  # noqa: F401  (its pool must be loaded before the pools are listed)
from threadpoolctl import ThreadpoolController

# --------------------------------------------------------------------------------------------------
# Keep BLAS on one thread where more would slow it down.
#
# numpy and scipy each ship a thread pool. Work that alternates between them on matrices of modest
# size spends longer waiting for the other pool's threads than it gains from its own.

_LARGEST = 500  # states; a larger plant keeps all of its threads

_pools = cache(ThreadpoolController)
_lock = threading.Lock()
_limit = ExitStack()
_users = 0


@contextmanager
def blas_threads_for(states: int) -> Iterator[None]:
    """Hold BLAS to one thread, unless the plant is large.

    The limit applies to the whole process, so the last caller to leave lifts it.
    """
    global _users
    if states > _LARGEST:
        yield
        return
    with _lock:
        if not _users:
            _limit.enter_context(_pools().limit(limits=1, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limit.close()


# --------------------------------------------------------------------------------------------------
# Silence a library's warnings in one thread, without touching those of the others.
#
# ``warnings.catch_warnings`` swaps the filter list of the whole process, so two threads that use it
# can leave each other's filters behind for good.

_local = threading.local()


class _InQuietThread(type):
    def __subclasscheck__(cls, other: type) -> bool:
        return bool(getattr(_local, "depth", 0))


class _Silenced(Warning, metaclass=_InQuietThread):
    """A warning category that matches every warning inside :func:`quiet`, and none outside."""


_FILTER = ("ignore", None, _Silenced, None, 0)


@contextmanager
def quiet() -> Iterator[None]:
    """Silence accuracy warnings in this thread, where the caller checks the answer itself."""
    filters: Any = warnings.filters
    _local.depth = getattr(_local, "depth", 0) + 1
    filters.insert(0, _FILTER)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _local.depth -= 1
        with suppress(ValueError):  # the caller's resetwarnings may have come first
            filters.remove(_FILTER)
