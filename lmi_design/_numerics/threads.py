"""Keep BLAS on one thread where more would slow it down.

numpy and scipy each ship a thread pool. Work that alternates between them on matrices of modest
size spends longer waiting for the other pool's threads than it gains from its own.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

import scipy.linalg  # noqa: F401  (its pool must be loaded before the pools are listed)
from threadpoolctl import ThreadpoolController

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
