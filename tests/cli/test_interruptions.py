"""Commands that are stopped, that cannot write, or that share their work on 127.0.0.1."""

import errno
import os
import re
import signal
import socket
import subprocess
import sys
import tempfile
import time

import pytest

import jaxdm
from jaxdm.backend import atomic

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs POSIX signals")

STUDY = "study --experiments 2001 --model model.py:model --prior v0=160..300"
# A process may be late, may fail, or may stall after one batch, as its environment says.
MODEL = """
import os, signal, time, jaxdm
from jaxdm.jobs import job, team

signal.signal(signal.SIGINT, signal.default_int_handler)  # a background shell ignores it
time.sleep(float(os.environ.get("LAG", 0)))
assert "FAULT" not in os.environ, "a made-up fault"
model = jaxdm.shifted_v0
if "PAUSE" in os.environ:
    job._SECONDS_BETWEEN_RECORDS = 0.0
    team.Team.check = lambda self: time.sleep(500)
"""


@pytest.fixture
def start(here):
    """Start the study in a process of its own, which does not outlive the test."""
    (here / "model.py").write_text(MODEL)
    direct = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    children = []

    def call(flags, **variables):
        line = [sys.executable, "-m", "jaxdm", *f"{STUDY} {flags}".split()]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        children.append(subprocess.Popen(line, env=direct | variables, **pipes))
        return children[-1]

    yield call
    for child in children:
        child.kill()
        child.communicate()


def pair(start, first=(), second=(), flags=("", "")):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        shared = f"--coordinator 127.0.0.1:{probe.getsockname()[1]} --processes 2"
    return [
        start(f"{shared} --process-id {i} --out out{i} {flags[i]}", **dict(variables))
        for i, variables in enumerate([first, second])
    ]


def ending(child, seconds=200):
    _, errors = child.communicate(timeout=seconds)
    return child.returncode, errors


def wait_for_a_batch(folder, earlier_runs=0):
    deadline = time.monotonic() + 200
    while sum(path.stat().st_size > 0 for path in folder.glob("*.checkpoint")) <= earlier_runs:
        assert time.monotonic() < deadline
        time.sleep(0.05)


def check_result(folder):
    study = jaxdm.Study(
        jaxdm.Detector("Ge76"),
        jaxdm.shifted_v0(220),
        100,
        jaxdm.shifted_v0,
        {"v0": jaxdm.Flat(160, 300)},
        expected=500,
    )
    assert jaxdm.load(folder).fits["v0"] == pytest.approx(study.run(2001).fits["v0"], abs=0.01)
    assert not [*folder.parent.rglob("*.checkpoint")]


@pytest.mark.slow
def test_signals_keep_the_finished_batches(start, here):
    for earlier, number in enumerate([signal.SIGINT, signal.SIGTERM]):
        child = start("--out out", PAUSE="")
        wait_for_a_batch(here / "out", earlier)
        child.send_signal(number)
        status, errors = ending(child, 60)
        assert status == 128 + number
        assert re.search("(interrupted|terminated).*kept in out, and the same command", errors)
    status, errors = ending(start("--out out"))
    assert (status, "going on from the checkpoint" in errors) == (0, True)
    check_result(here / "out")


@pytest.mark.slow
def test_two_processes_stop_together_and_go_on_despite_lag_and_unequal_devices(start, here):
    stops = [(1, signal.SIGTERM, "SIGTERM"), (0, signal.SIGKILL, "killed")]
    for earlier, (victim, number, cause) in enumerate(stops):
        children = pair(start, {"PAUSE": ""}, {"PAUSE": ""})
        for index in (0, 1):
            wait_for_a_batch(here / f"out{index}", earlier)
        children[victim].send_signal(number)
        status, errors = ending(children[1 - victim], 60)
        assert status == 2
        assert re.search(f"error: process {victim} .*{cause}", errors)
        assert ending(children[victim], 60)[0] in (128 + number, -number)
    # JAX's collectives would give up after 30 seconds.
    children = pair(start, second={"LAG": "33", "JAX_NUM_CPU_DEVICES": "2"})
    for status, errors in map(ending, children):
        assert status == 0, errors
    check_result(here / "out0")


@pytest.mark.slow
def test_tasks_that_jax_detects_find_each_other(start, here):
    """Slurm is only its variables here, and the machine calls itself localhost."""
    (here / "sitecustomize.py").write_text(
        "import socket\nsocket.gethostname = lambda: 'localhost'"
    )
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    slurm = {"SLURM_JOB_ID": "1", "SLURM_STEP_NODELIST": "127.0.0.1", "SLURM_NTASKS": "2"}
    slurm |= {"JAX_COORDINATOR_PORT": str(port), "PYTHONPATH": str(here)}
    slurm["JAX_COORDINATOR_BIND_ADDRESS"] = f"127.0.0.1:{port}"
    flags = "--coordinator auto --out out"
    children = [start(flags, SLURM_PROCID=task, SLURM_LOCALID=task, **slurm) for task in "01"]
    for status, errors in map(ending, children):
        assert status == 0, errors
    check_result(here / "out")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("first", "second", "flags", "cause"),
    [
        ({"LAG": "500"}, {"FAULT": ""}, "", "AssertionError: a made-up fault"),
        ({}, {}, "--seed 1", "differ in their set-up"),
    ],
)
def test_both_processes_give_the_cause(start, first, second, flags, cause):
    for child in pair(start, first, second, ("", flags)):
        status, errors = ending(child)
        assert (status, cause in errors) == (2, True)


def test_a_port_that_is_taken(command):
    with socket.create_server(("127.0.0.1", 0)) as holder:
        flags = f"--coordinator 127.0.0.1:{holder.getsockname()[1]} --processes 1 --process-id 0"
        assert "cannot listen" in command(f"study {flags}").cause


@pytest.mark.parametrize("name", ["study.npz", "study_band.csv"])
def test_a_folder_in_the_way_is_found_before_the_work(command, here, name):
    (here / "out" / name).mkdir(parents=True)
    assert "it is a folder" in command("study --model missing.py:Halo --out out").cause


def test_another_setups_checkpoint_is_named_before_the_work(command, here, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    (here / "study-0-0.checkpoint").touch()
    monkeypatch.setattr("jaxdm.jobs.job.Job.rows", interrupt)
    stopped = command("study --out .")
    assert (stopped.status, "another set-up" in stopped.err) == (130, True)


@pytest.mark.parametrize("is_all_full", [False, True])
def test_a_full_disk_loses_no_result(command, here, monkeypatch, is_all_full):
    (elsewhere := here / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(elsewhere))
    monkeypatch.setattr("jaxdm.plots.pages.figures", lambda result: {})
    rename = atomic._rename_all

    def full(swaps):
        if is_all_full or elsewhere not in swaps[0].target.parents:
            with atomic.explaining_os_errors("write", swaps[0].given):
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        rename(swaps)

    with monkeypatch.context() as patch:
        patch.setattr(atomic, "_rename_all", full)
        failed = command("study --experiments 50 --out out")
    assert (failed.status, "Study of 50 experiments" in failed.out) == (2, True)
    assert re.search("no space left.*batches are kept in out", failed.err)
    saved = [*elsewhere.rglob("*.npz")]
    assert [str(path) in failed.err for path in saved] == [True] * (not is_all_full)
    again = command("study --experiments 50 --out out")
    assert "going on" in again.err and again.out.startswith(failed.out)
    assert not [*here.rglob("*.checkpoint")]
