"""Worker threads. Compiling and running both release the interpreter, so they use every core."""

import collections
import concurrent.futures
import contextlib
import os
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax

from jaxdm.backend.precision import in_float64, precision
from jaxdm.backend.types import T

Submit = Callable[..., concurrent.futures.Future]


def cores() -> int:
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(count or 1, 64)


@contextlib.contextmanager
def workers(threads: int) -> Iterator[Submit]:
    """Gives `submit(function, *args)`. Work that has not started by the end is dropped.

    The workers get the caller's precision and device, which a `with` block sets for one thread.
    """
    is_x64, device = precision() == "float64", jax.config.jax_default_device  # type: ignore[attr-defined]

    def call(function: Callable[..., T], *args: Any) -> T:
        with in_float64(is_x64), jax.default_device(device):
            return function(*args)

    pool = concurrent.futures.ThreadPoolExecutor(threads)
    try:
        yield lambda function, *args: pool.submit(call, function, *args)
    finally:
        pool.shutdown(cancel_futures=True)


def in_order(function: Callable[[Any], T], items: Iterable[Any], threads: int) -> Iterator[T]:
    """`map` on threads, with a bounded number of results waiting."""
    if threads == 1:
        yield from map(function, items)
        return
    pending: collections.deque[concurrent.futures.Future] = collections.deque()
    with workers(threads) as submit:
        for item in items:
            pending.append(submit(function, item))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
