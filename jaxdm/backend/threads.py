"""Worker threads.

JAX releases Python's global lock while it compiles or runs a program, so threads that do either can
use every core.
"""

import collections
import contextlib
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeAlias, TypeVar

import jax

from jaxdm.backend.precision import in_float64, precision
from jaxdm.backend.types import T

Item = TypeVar("Item")

Submit: TypeAlias = Callable[..., Future]
"""`submit(function, *args)` starts that call on a worker, and returns the future of its result."""

_MOST_CORES = 64


def cores() -> int:
    """Return the number of cores that this process may use, up to `_MOST_CORES`."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(count or 1, _MOST_CORES)


@contextlib.contextmanager
def workers(threads: int) -> Iterator[Submit]:
    """Open a pool of threads, and give the `with` block a function `submit(function, *args)`.

    Work that has not started by the end of the block is dropped. The workers take over the caller's
    precision and default device, since JAX's own `with` blocks set those for one thread only.
    """
    is_float64 = precision() == "float64"
    device = jax.config.jax_default_device  # type: ignore[attr-defined]

    def call_with_settings(function: Callable[..., T], *args: object) -> T:
        """Give `function(*args)`, with the precision and device of the pool's creating thread."""
        with in_float64(is_float64), jax.default_device(device):
            return function(*args)

    pool = ThreadPoolExecutor(threads)
    try:
        yield lambda function, *args: pool.submit(call_with_settings, function, *args)
    finally:
        pool.shutdown(cancel_futures=True)


def in_order(function: Callable[[Item], T], items: Iterable[Item], threads: int) -> Iterator[T]:
    """Yield `function(item)` for each item in order, as `map` does, but compute them on threads.

    The workers get at most two calls each ahead of the result that is due, so that results cannot
    pile up in memory.
    """
    if threads == 1:
        yield from map(function, items)
        return
    pending: collections.deque[Future[T]] = collections.deque()
    with workers(threads) as submit:
        for item in items:
            pending.append(submit(function, item))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
