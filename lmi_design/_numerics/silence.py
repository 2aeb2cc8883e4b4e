"""Silence a library's warnings in one thread, without touching those of the others.

``warnings.catch_warnings`` swaps the filter list of the whole process, so two threads that use it
can leave each other's filters behind for good.
"""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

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
