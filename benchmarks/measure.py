"""Timing side by side, and measuring whole processes."""

import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax

JAXDM = [sys.executable, "-m", "jaxdm"]


class Line(NamedTuple):
    """One figure, with the bound that it is held to."""

    name: str
    value: float
    unit: str = "times"
    least: float | None = None
    most: float | None = None

    @property
    def holds(self) -> bool:
        above = self.least is None or self.value >= self.least
        return bool(above and (self.most is None or self.value <= self.most))

    def __str__(self) -> str:
        bounds = [f"{w} {x:g}" for w, x in ((">=", self.least), ("<=", self.most)) if x is not None]
        verdict = f"{', '.join(bounds)}: {'ok' if self.holds else 'MISSED'}" if bounds else ""
        return f"  {self.name:<58}{self.value:>10.4g} {self.unit:<7}{verdict}".rstrip()


def seconds(function: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def side_by_side(functions: Mapping[str, Callable[[], Any]], rounds: int) -> dict[str, float]:
    """Median seconds of each function. They take turns, so a busy spell slows all alike."""
    times = [{name: seconds(f) for name, f in functions.items()} for _ in range(rounds)]
    return {name: statistics.median(each[name] for each in times) for name in functions}


def process(command: Sequence[str], **environment: str) -> float:
    """Run a command to its end, and return its peak memory on the host in GB (Linux)."""
    child = subprocess.Popen(command, env=os.environ | environment, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise RuntimeError(f"{' '.join(command)} failed")
    return usage.ru_maxrss * 1024 / 1e9


def report(parts: Sequence[Callable[[], Iterable[Line]]]) -> int:
    """Print the parts named on the command line, or all. The status is 1 if a bound is missed."""
    by_name = {part.__name__: part for part in parts}
    if strangers := set(sys.argv[1:]) - set(by_name):
        sys.exit(f"unknown part {strangers.pop()!r}: choose from {', '.join(by_name)}")
    missed = 0
    for name in sys.argv[1:] or by_name:
        print(f"{name}: {by_name[name].__doc__}", flush=True)
        for line in by_name[name]():
            print(line, flush=True)
            missed += not line.holds
    device = jax.devices()[0]
    print(f"{jax.device_count()} x {device.device_kind}, {os.cpu_count()} cores")
    print(f"jax {jax.__version__}, {jax.dtypes.canonicalize_dtype(float)}")
    if peak := (device.memory_stats() or {}).get("peak_bytes_in_use"):
        print(f"peak memory on the device: {peak / 1e9:.2f} GB")
    return int(missed > 0)
