"""The caches of compiled programs, which must not outgrow what a process may hold.

On a CPU, each kernel of a program takes memory mappings of its own, so that one study has over a
thousand. Linux allows a process 65,530 by default, and the compiler aborts the process at that
limit. So the caches are bounded in number, and are all emptied when the mappings run short.
"""

import functools
import gc
import pathlib
from collections.abc import Callable, Hashable

from jaxdm.backend.types import T

MOST_PROGRAMS = 192
"""How many programs each cache keeps. The least recently used goes."""

_MAPPINGS = pathlib.Path("/proc/self/maps")
_MOST_MAPPINGS = pathlib.Path("/proc/sys/vm/max_map_count")
_CROWDED = 0.75  # the share of the allowed mappings beyond which the caches are emptied
# The share that must be added before they are emptied again. The user's own programs may fill the
# process, and a job would then lose each of its programs to the next.
_LEAST_GROWTH = 0.1


class _ProgramCaches:
    """All the caches, and the share of the allowed mappings that was in use once last emptied."""

    def __init__(self) -> None:
        self._clearers: list[Callable[[], None]] = []
        self._share_when_emptied = 0.0

    def cached(self, make: Callable[..., T]) -> Callable[..., T]:
        """Decorate a function that makes a program, so that equal arguments get the same one."""

        @functools.lru_cache(maxsize=MOST_PROGRAMS)
        @functools.wraps(make)
        def make_if_new(*arguments: Hashable) -> T:
            self._empty_if_crowded()
            return make(*arguments)

        self._clearers.append(make_if_new.cache_clear)
        return make_if_new

    def _empty_if_crowded(self) -> None:
        """Forget all programs if the mappings run short. Those in use live on until they end."""
        if _share_of_mappings() < max(_CROWDED, self._share_when_emptied + _LEAST_GROWTH):
            return
        for clear in self._clearers:
            clear()
        gc.collect()
        self._share_when_emptied = _share_of_mappings()


def _share_of_mappings() -> float:
    """Give the share of its allowed memory mappings that this process uses, or 0 if not known."""
    try:
        return _MAPPINGS.read_bytes().count(b"\n") / int(_MOST_MAPPINGS.read_text())
    except (OSError, ValueError):  # any system but Linux
        return 0.0


cached_program = _ProgramCaches().cached
