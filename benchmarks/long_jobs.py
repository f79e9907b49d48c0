"""Killed jobs, two processes, and what checkpoints cost: parts of `validate.py` and `speed.py`."""

import contextlib
import dataclasses
import os
import pathlib
import random
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from typing import NamedTuple

from measure import JAXDM, Line, side_by_side
from setups import paper_study

import jaxdm
from jaxdm.io.results.storage import to_bytes

KILLS = 20
JOBS = {
    "study": "study --method events --reconstruct-mass --experiments 250000",
    "limit": "limit example:xenon.toml --masses log:10..1000:6 --toys 120000",
}
# The command line, with a line in a log for each batch as it is finished.
WATCHED = """
import sys, time
from jaxdm.cli.main import main
from jaxdm.jobs.job import Job

log, take = open(sys.argv.pop(1), "w", buffering=1), Job._run_batches

def watched(job, step, batches, joined, start, bar):
    def logged(row=start, last=time.monotonic()):
        for arrays in batches:
            now = time.monotonic()
            print(f"{step.hex()}:{row}", now - last, now, file=log)
            row, last = row + len(arrays[0]), now
            yield arrays
    take(job, step, logged(), joined, start, bar)

Job._run_batches = watched
main()
"""
QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}


class Run(NamedTuple):
    """The `seconds` that it ran, when its first batch came, and how long each batch took."""

    was_killed: bool
    seconds: float
    first_batch: float | None
    batches: dict[str, float]


def run_for(seconds: float | None, words: str, out: pathlib.Path) -> Run:
    log, started = out.with_suffix(".log"), time.monotonic()
    log.write_text("")
    command = [sys.executable, "-c", WATCHED, log, *words.split(), "--out", out]
    with subprocess.Popen(command, **QUIET) as child:
        with contextlib.suppress(subprocess.TimeoutExpired):
            if child.wait(seconds):
                raise RuntimeError(f"jaxdm {words} failed")
        was_killed = child.poll() is None
        child.kill()
    rows = [row for line in log.read_text().splitlines() if len(row := line.split()) == 3]
    first_batch = float(rows[0][2]) - started if rows else None
    batches = {batch: float(taken) for batch, taken, _ in rows}
    return Run(was_killed, time.monotonic() - started, first_batch, batches)


def stored(folder: pathlib.Path) -> bytes:
    """The result file, but for the command, which names the folder."""
    return to_bytes(dataclasses.replace(jaxdm.load(folder), provenance={}))


def killed_and_restarted(
    words: str, whole: Run, out: pathlib.Path, cut: bool, chance: random.Random
) -> Iterator[Line]:
    """Kill it `KILLS` times. If it ends before that, it starts anew, and each result counts."""
    longest = whole.first_batch + 3 * (whole.seconds - whole.first_batch) / KILLS
    finished, runs, repeated, results = {}, [], [], []
    while sum(run.was_killed for run in runs) < KILLS or runs[-1].was_killed:
        is_last = sum(run.was_killed for run in runs) == KILLS
        seconds = None if is_last else chance.uniform(whole.first_batch / 2, longest)
        runs.append(run := run_for(seconds, words, out))
        repeated.append(sum(finished.get(batch, 0.0) for batch in run.batches))
        finished |= run.batches
        files = list(out.glob("*.checkpoint"))
        if not run.was_killed:
            results.append(stored(out) == stored(out.with_name("whole")) and not files)
            finished = {}
        elif cut and run.batches and files:
            newest = max(files, key=os.path.getmtime)
            os.truncate(newest, max(newest.stat().st_size - chance.randint(1, 4096), 0))
    yield Line(
        "  kills that came after new batches",
        sum(r.was_killed and bool(r.batches) for r in runs),
        "",
    )
    yield Line("  the uninterrupted bytes, and no checkpoint left", all(results), "", least=1)
    yield Line("  most finished work that a run did again", max(repeated), "s", most=5)
    yield Line("  longest wait for a first batch", max(r.first_batch or 0 for r in runs), "s")


def restarts() -> Iterator[Line]:
    """Jobs that SIGKILL ends at random moments, with their checkpoints whole or cut short."""
    chance = random.Random(0)
    for job, words in JOBS.items():
        with tempfile.TemporaryDirectory() as name:
            folder = pathlib.Path(name)
            run_for(None, words, folder / "first")  # it fills the cache of compiled code
            whole = run_for(None, words, folder / "whole")
            yield Line(f"{job}: uninterrupted", whole.seconds, "s")
            yield Line("  until its first batch", whole.first_batch, "s")
            for label, cut in {"whole": False, "cut short": True}.items():
                yield Line(f"{job}: kills, with the checkpoint {label}", KILLS, "")
                yield from killed_and_restarted(words, whole, folder / f"cut_{cut}", cut, chance)


def checkpoint_cost() -> Iterator[Line]:
    """A million experiments of the quickest study, which has the most to keep in each second."""
    study = paper_study(measure_mass=False)

    def with_checkpoint() -> None:
        with tempfile.TemporaryDirectory() as folder:
            study.run(10**6, progress=False, checkpoint=folder)

    calls = {"without": lambda: study.run(10**6, progress=False), "with": with_checkpoint}
    study.run(5000, progress=False)
    times = side_by_side(calls, 15)
    yield Line("without a checkpoint", times["without"], "s")
    yield Line("the checkpoint adds", 100 * (times["with"] / times["without"] - 1), "%", most=5)


SHARED_STUDY = "study --experiments 20001 --model model.py:model --prior v0=160..300"
SHARED = [*JAXDM, *SHARED_STUDY.split()]
MODEL = """
import time, jax, jaxdm
time.sleep({lag} * (jax.process_index() == {late}))
if jax.process_index() == {failing}:
    raise RuntimeError("a made-up fault")
model = jaxdm.shifted_v0
"""


def in_two_processes(
    folder: pathlib.Path, lag: int, late: int, failing: int | None, devices: int = 2
) -> tuple[list, float]:
    """The second has so many `devices`. Gives their errors and statuses, and the seconds."""
    (folder / "model.py").write_text(MODEL.format(lag=lag, late=late, failing=failing))
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    direct = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    started, children = time.monotonic(), []
    for index in (0, 1):
        flags = f"--coordinator {address} --processes 2 --process-id {index} --out two".split()
        environment = direct | {
            "JAX_PLATFORMS": "cpu",
            "JAX_NUM_CPU_DEVICES": str((1, devices)[index]),
        }
        pipes = QUIET | {"stderr": subprocess.PIPE, "text": True}
        children.append(subprocess.Popen([*SHARED, *flags], cwd=folder, env=environment, **pipes))
    ends = [(child.communicate()[1], child.returncode) for child in children]
    return ends, time.monotonic() - started


def two_processes() -> Iterator[Line]:
    """On 127.0.0.1. Code for several devices is compiled apart, and may round differently."""
    with tempfile.TemporaryDirectory() as name:
        folder = pathlib.Path(name)
        (folder / "model.py").write_text(MODEL.format(lag=0, late=0, failing=None))
        subprocess.run([*SHARED, "--out", "one"], cwd=folder, check=True, **QUIET)
        one = jaxdm.load(folder / "one").fits["v0"]
        in_two_processes(folder, 0, 0, None, devices=1)
        is_same = stored(folder / "two") == stored(folder / "one")
        yield Line("one device each: the bytes of one process", is_same, "", least=1)
        for late in (0, 1):
            shutil.rmtree(folder / "two")
            in_two_processes(folder, 60, late, None)
            difference = abs(jaxdm.load(folder / "two").fits["v0"] / one - 1).max()
            yield Line(
                f"one against two, process {late} 60 s late: v0 off by", difference, "", most=1e-6
            )
            ends, seconds = in_two_processes(folder, 60, late, 1 - late)
            have_cause = all("a made-up fault" in error and status for error, status in ends)
            yield Line("  the other fails: both give the cause", have_cause, "", least=1)
            yield Line("  from their start to their end", seconds, "s", most=15)
