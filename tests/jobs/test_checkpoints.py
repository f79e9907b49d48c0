"""An interrupted job goes on from its checkpoint, and gives the uninterrupted result."""

import dataclasses
import errno
import itertools
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdm
from jaxdm import Counts, DataSet, Detector, Flat, InputError, JaxdmWarning, Study
from jaxdm.io.results.storage import to_bytes
from jaxdm.jobs import checkpoint, job
from jaxdm.jobs.digests import digest, formulas_in
from jaxdm.jobs.job import Job

PRIORS = {"v0": Flat(160, 300)}
WINDOWS = Study(
    Detector("Ge76"), jaxdm.shifted_v0(220), 100, jaxdm.shifted_v0, PRIORS, expected=500
)


class Batches:
    """Counts the rows that jobs compute, and interrupts them after the `allowed` batches."""

    def __init__(self, monkeypatch):
        self.rows, self.allowed, take = 0, np.inf, Job._run_batches

        def watched(job, name, batches, *rest):
            take(job, name, self.counted(batches) if name else batches, *rest)

        monkeypatch.setattr(Job, "_run_batches", watched)

    def counted(self, batches):
        for arrays in batches:
            if self.allowed < 1:
                raise KeyboardInterrupt
            self.rows, self.allowed = self.rows + len(arrays[0]), self.allowed - 1
            yield arrays


@pytest.fixture
def batches(monkeypatch):
    monkeypatch.setattr(job, "_SECONDS_BETWEEN_RECORDS", 0.0)
    return Batches(monkeypatch)


def squares(folder, setup="a"):
    """A job of ten blocks."""
    with Job("test", folder) as running:
        running.identify(setup)
        (values,) = running.blocks("squares", 95, 10, lambda rows: [np.arange(95)[rows] ** 2])
    return values.tolist()


SQUARES = [n * n for n in range(95)]


def test_a_checkpoint_that_is_cut_or_damaged_anywhere(tmp_path, batches):
    squares(tmp_path)
    (file,) = tmp_path.iterdir()
    content = file.read_bytes()
    for place in range(0, len(content), 13):
        flipped = content[:place] + bytes([content[place] ^ 1]) + content[place + 1 :]
        for damaged in (content[:place], flipped):
            for old in tmp_path.iterdir():
                old.unlink()
            file.write_bytes(damaged)
            batches.rows = 0
            assert squares(tmp_path) == SQUARES
            assert 0 < batches.rows <= 95 * (1 - place / len(content)) + 10


def test_another_setup_or_version_is_never_mixed_in(tmp_path, batches, monkeypatch):
    squares(tmp_path)
    (first,) = tmp_path.iterdir()
    with pytest.warns(JaxdmWarning, match=f"{first.name} is a checkpoint of another set-up"):
        squares(tmp_path, "b")
    (second,) = set(tmp_path.iterdir()) - {first}
    second.write_bytes(first.read_bytes())  # even under its name
    with pytest.warns(JaxdmWarning, match="another set-up"):
        squares(tmp_path, "b")
    versions = job.library_versions() | {"jax": "0"}
    for name, other in {"library_versions": versions.copy, "source_checksum": str}.items():
        with monkeypatch.context() as patch, pytest.warns(JaxdmWarning, match="or version"):
            patch.setattr(job, name, other)
            squares(tmp_path)
    assert batches.rows == 5 * 95


def test_a_full_disk_does_not_stop_the_job(tmp_path, batches, monkeypatch):
    append, records = checkpoint._append, itertools.count(1)

    def until_full(path, pieces):
        if next(records) > 3:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        append(path, pieces)

    with monkeypatch.context() as patch, pytest.warns(JaxdmWarning, match="No space"):
        patch.setattr(checkpoint, "_append", until_full)
        assert squares(tmp_path) == SQUARES
    assert (squares(tmp_path), batches.rows) == (SQUARES, 95 + 65)


def test_the_folder_is_tried_first(tmp_path):
    (tmp_path / "file").touch()
    for given, cause in {tmp_path / "file": "is in the way", True: "path of a folder"}.items():
        with pytest.raises(InputError, match=cause):
            WINDOWS.run(checkpoint=given)


def own_halo(width, cells=128):
    class Own(jaxdm.Halo):
        v0: float
        v_max: float = 700.0

        def shape(self, v):
            return v**2 * jnp.exp(-((v / self.v0 / width) ** 2))

    Own.cells = cells
    return Own


def identity(study):
    running = Job("study")
    running._team.size = 2  # which makes it find its digest
    plan = study._plan(0)
    study._identify(running, plan, [plan.task(study.model, study.priors)])
    return running._setup


def test_a_users_function_counts_by_what_it_computes():
    def variants():
        yield WINDOWS
        for kind in (own_halo(1.0), own_halo(1.1), own_halo(1.0, cells=64)):
            yield dataclasses.replace(WINDOWS, halo=kind(220.0))
        for kind in (own_halo(1.0), own_halo(1.1)):
            yield dataclasses.replace(WINDOWS, model=kind)
        for curve in (
            lambda q: jnp.exp(-q / 99),
            lambda q: jnp.exp(-q / 98),
            lambda q: 1 - q / 200,
        ):
            yield dataclasses.replace(WINDOWS, detector=Detector("Ge76", efficiency=curve))

    first, again = ([*map(identity, variants())] for _ in range(2))
    assert first == again
    assert len(set(first)) == len(first)


def test_what_a_function_brings_with_it_counts():
    def studies(high, efficiency):
        def model(v0):
            return jaxdm.shifted_v0(v0)

        def detector(share=efficiency):
            return Detector("Ge76", exposure=1e6, efficiency=share)

        model.default_priors = {"v0": Flat(160, high)}
        study = Study(detector, WINDOWS.halo, 100, model, {"share": Flat(0, 1)}, method="events")
        running = Job("study")
        running._team.size = 2
        running.identify(study)
        return running._setup

    assert len({studies(300, 0.8), studies(300, 0.8), studies(301, 0.8), studies(300, 0.4)}) == 3


def test_only_a_checkpoints_own_folder_is_removed(tmp_path, monkeypatch):
    for name in ("a", "b/kept"):
        (tmp_path / name).mkdir(parents=True)
    monkeypatch.chdir(tmp_path / "a")
    first, second = checkpoint.Checkpoint("kept"), checkpoint.Checkpoint("kept")
    monkeypatch.chdir(tmp_path / "b")
    first.remove()
    assert [(tmp_path / name / "kept").exists() for name in "ab"] == [False, True]
    squares(second)
    assert second.has_work


def test_numbers_inside_a_jitted_function_count():
    def curve(table):
        inner = jax.jit(lambda q: jnp.interp(q, jnp.array([0.0, 9.0]), np.array(table)))
        return digest(formulas_in(jax.tree_util.Partial(lambda q: inner(q))))

    assert curve([0.1, 0.2]) == curve([0.1, 0.2]) != curve([0.1, 0.3])


def test_going_on_with_a_callback_warns(tmp_path):
    curve = jax.tree_util.Partial(lambda q: jax.pure_callback(np.tanh, q, q))

    def run():
        with Job("test", tmp_path) as running:
            running.identify("", curve)
            return running.once("step", lambda: [np.ones(1)])

    run()
    with pytest.warns(JaxdmWarning, match="whether your callback has changed"):
        run()


def with_three_events(intervals):
    halo, priors = jaxdm.shifted_v0(220), {"cross_section": Flat(0, 2e-44)}
    detector = Detector("Ge76", exposure=8e3)
    return Study(detector, halo, 100, halo, priors, method="events", intervals=intervals)


XENON = Detector("Xe", 5, 40, exposure=1e6, background=Counts(8))
MODELS = {"a": (jaxdm.shifted_v0, PRIORS), "b": (jaxdm.shifted_v0, {"v0": Flat(200, 400)})}
NO_MODEL = Study(XENON, jaxdm.StandardHalo(), 50, expected=200, method="halo-independent")
JOBS = {
    "study": lambda **how: WINDOWS.run(2000, **how),
    "compare": lambda **how: WINDOWS.compare(MODELS, 1100, **how),
    "profiles": lambda **how: with_three_events("profile").run(600, **how),
    "marginals": lambda **how: with_three_events("marginal").run(5, **how),
    "no model": lambda **how: NO_MODEL.run(300, **how),
    "reproduce": lambda **how: jaxdm.reproduce([2, 4], 600, **how),
    "toys": lambda **how: jaxdm.limit(DataSet([6.0, 9.0, 20.0, 31.0], XENON), [50], **how),
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name != "study")) for name in JOBS]
)
def test_no_batch_is_computed_twice(name, tmp_path, batches):
    whole = JOBS[name](checkpoint=tmp_path / "whole")
    rows, batches.rows, stops = batches.rows, 0, 0
    while True:
        batches.allowed = 1 + stops
        try:
            resumed = JOBS[name](checkpoint=tmp_path / "parts")
            break
        except KeyboardInterrupt:
            stops += 1
    again = JOBS[name](checkpoint=tmp_path / "parts")
    assert stops > 0
    assert batches.rows == rows
    assert to_bytes(resumed) == to_bytes(again) == to_bytes(whole)


def test_a_checkpoint_stays_until_its_result_is_saved(tmp_path):
    result = WINDOWS.run(100, checkpoint=tmp_path / "kept")
    assert to_bytes(result) == to_bytes(WINDOWS.run(100))
    with pytest.raises(InputError, match="does not exist"):
        jaxdm.save(result, tmp_path / "none" / "a.npz")
    assert len([*(tmp_path / "kept").iterdir()]) == 1
    jaxdm.save(result, tmp_path / "a.npz")
    assert os.listdir(tmp_path) == ["a.npz"]
