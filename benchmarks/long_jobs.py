"""Killed jobs, two processes, and what checkpoints cost: parts of `validate.py` and `speed.py`."""

import contextlib
import dataclasses
import os
import pathlib
import random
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
    "study": "study --method events --reconstruct-mass --experiments 60000",
    "limit": "limit example:xenon.toml --masses log:10..1000:6 --toys 60000",
}
# The command line, with a line in a log for each batch as it is finished.
WATCHED = """
import sys, time
from jaxdm.cli.main import main
from jaxdm.jobs.job import Job

log, take, started = open(sys.argv.pop(1), "w", buffering=1), Job._take, time.monotonic()

def watched(job, step, batches, joined, start, bar):
    def logged(row=start, last=time.monotonic()):
        for arrays in batches:
            now = time.monotonic()
            print(f"{step.hex()}:{row}", now - last, now - started, file=log)
            row, last = row + len(arrays[0]), now
            yield arrays
    take(job, step, logged(), joined, start, bar)

Job._take = watched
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
    first_batch = float(rows[0][2]) if rows else None
    batches = {batch: float(taken) for batch, taken, _ in rows}
    return Run(was_killed, time.monotonic() - started, first_batch, batches)


def stored(folder: pathlib.Path) -> bytes:
    """The result file, but for the command, which names the folder."""
    return to_bytes(dataclasses.replace(jaxdm.load(folder), provenance={}))


def killed_and_restarted(
    words: str, whole: Run, out: pathlib.Path, cut: bool, chance: random.Random
) -> tuple[int, float, float]:
    """Kill it until it ends or `KILLS` are reached, and let it finish.

    Gives the kills, the most seconds of batches that one run did again, and the longest wait for a
    first new batch.
    """
    longest = whole.first_batch + 2 * (whole.seconds - whole.first_batch) / KILLS
    finished, repeated, waits, kills = {}, [0.0], [0.0], 0
    while True:
        run = run_for(
            chance.uniform(whole.first_batch / 2, longest) if kills < KILLS else None, words, out
        )
        repeated.append(sum(finished.get(batch, 0.0) for batch in run.batches))
        waits.append(run.first_batch or 0.0)
        finished |= run.batches
        if not run.was_killed:
            return kills, max(repeated), max(waits)
        kills += 1
        if cut and run.batches and (files := list(out.glob("*.checkpoint"))):
            newest = max(files, key=os.path.getmtime)
            os.truncate(newest, max(newest.stat().st_size - chance.randint(1, 4096), 0))


def restarts() -> Iterator[Line]:
    """Jobs that SIGKILL ends at random moments, with their checkpoints whole or cut short."""
    chance = random.Random(0)
    for job, words in JOBS.items():
        with tempfile.TemporaryDirectory() as name:
            folder = pathlib.Path(name)
            run_for(None, words, folder / "first")  # it fills the cache of compiled code
            whole = run_for(None, words, folder / "whole")
            yield Line(f"{job}: uninterrupted", whole.seconds, "s")
            yield Line(f"{job}: until its first batch", whole.first_batch, "s")
            for label, cut in {job: False, f"{job}, cut short": True}.items():
                out = folder / f"cut_{cut}"
                kills, repeated, wait = killed_and_restarted(words, whole, out, cut, chance)
                yield Line(f"{label}: kills", kills, "", least=KILLS)
                yield Line(f"{label}: same bytes", stored(out) == stored(folder / "whole"), "", 1)
                yield Line(f"{label}: most finished work done again", repeated, "s", most=5)
                yield Line(f"{label}: longest wait for a new batch", wait, "s")
                yield Line(
                    f"{label}: checkpoints left", len([*out.glob("*.checkpoint")]), "", most=0
                )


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
    folder: pathlib.Path, lag: int, late: int, failing: int | None
) -> tuple[list, float]:
    """One has one device and the other two. Gives their statuses and errors, and the seconds."""
    (folder / "model.py").write_text(MODEL.format(lag=lag, late=late, failing=failing))
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    direct = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    started, children = time.monotonic(), []
    for index in (0, 1):
        flags = f"--coordinator {address} --processes 2 --process-id {index} --out two".split()
        environment = direct | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(1 + index)}
        pipes = QUIET | {"stderr": subprocess.PIPE, "text": True}
        children.append(subprocess.Popen([*SHARED, *flags], cwd=folder, env=environment, **pipes))
    ends = [(child.communicate()[1], child.returncode) for child in children]
    return ends, time.monotonic() - started


def two_processes() -> Iterator[Line]:
    """On 127.0.0.1, with one device against two."""
    with tempfile.TemporaryDirectory() as name:
        folder = pathlib.Path(name)
        (folder / "model.py").write_text(MODEL.format(lag=0, late=0, failing=None))
        subprocess.run([*SHARED, "--out", "one"], cwd=folder, check=True, **QUIET)
        for late in (0, 1):
            ends, _ = in_two_processes(folder, 60, late, None)
            is_same = stored(folder / "two") == stored(folder / "one")
            is_well = is_same and [status for _, status in ends] == [0, 0]
            yield Line(f"process {late} is 60 s late: one process's bytes", is_well, "", least=1)
            ends, seconds = in_two_processes(folder, 60, late, 1 - late)
            have_cause = all("a made-up fault" in error and status for error, status in ends)
            yield Line("  the other fails: both give the cause", have_cause, "", least=1)
            yield Line("  from their start to their end", seconds, "s", most=15)
