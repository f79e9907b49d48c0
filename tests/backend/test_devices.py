"""Rows in batches: one program, within a budget of memory."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxdm import Binning, Detector, Flat, Study, shifted_v0
from jaxdm.backend import compiling, devices
from jaxdm.backend.devices import Layout, Stage, local_devices, mapped
from jaxdm.studies.batching import run_chunks

GRID = np.linspace(0, 1, 500)


def ranked(shared, row):
    grid, scale, how = shared
    assert how == "sorted"
    return {"middle": scale * jnp.sort(jnp.sin(row["x"] * grid))[250], "n": row["n"] + 1}


def check(count, cpu_batch=8, scale=2.0, **options):
    rows = {"x": np.linspace(1, 9, count), "n": np.arange(count)}
    result = mapped(ranked, (GRID, scale, "sorted"), rows, cpu_batch, **options)
    assert isinstance(result["middle"], np.ndarray)
    expected = scale * np.sort(np.sin(rows["x"][:, None] * GRID))[:, 250]
    assert_allclose(result["middle"], expected, atol=1e-5 * scale)
    assert_array_equal(result["n"], rows["n"] + 1)
    return result["middle"]


class Calls:
    """The batched programs called, and their rows. `runs_out(rows)` says if memory runs out."""

    def __init__(self):
        self.programs, self.sizes = [], []
        self.runs_out = lambda size: False

    def clear(self):
        self.programs, self.sizes = [], []


@pytest.fixture
def calls(monkeypatch):
    seen, real = Calls(), compiling.Program.__call__

    def call(program, arrays, rows, count):
        if program.function.__name__.startswith("_"):  # those of a study's summary
            return real(program, arrays, rows, count)
        seen.programs.append(program)
        seen.sizes.append(size := len(jax.tree.leaves(rows)[0]))
        if seen.runs_out(size):
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return real(program, arrays, rows, count)

    monkeypatch.setattr(compiling.Program, "__call__", call)
    monkeypatch.setattr(devices, "_exhausted", set())
    return seen


@pytest.fixture
def accelerator(monkeypatch):
    monkeypatch.setattr(devices, "platform", lambda: "gpu")


@pytest.mark.parametrize("cpu_batch", [1, 7, 256])
def test_one_program_serves_any_number_of_rows(cpu_batch, compilations):
    check(3, cpu_batch)
    compilations.clear()
    for count in (0, 1, 8, 256, 700):
        check(count, cpu_batch, scale=float(count))
    assert compilations == []


def test_a_batch_of_one_is_not_vectorized():
    @jax.custom_batching.custom_vmap
    def vectorized(x):
        return 0 * x

    vectorized.def_vmap(lambda size, batched, x: (0 * x + 1, True))

    def function(_, x):
        return vectorized(x)

    assert_array_equal(mapped(function, None, np.ones(3), 1), 0)
    assert_array_equal(mapped(function, None, np.ones(3), 2), 1)


def test_a_few_experiments_do_not_pay_for_a_whole_chunk():
    computed = []

    def doubled(_shared, index):
        jax.debug.callback(computed.append, index)
        return 2 * index

    def make_step(layout):
        stage = Stage(doubled, None, layout)
        return lambda apply, indices: apply(stage, indices)

    results = run_chunks(make_step, 70, Layout(64, 4, local_devices()[:1]))
    jax.effects_barrier()
    assert_array_equal(results, 2 * np.arange(70))
    assert len(computed) == 72


def test_precision_follows_the_setting(float64):
    assert check(3).dtype == np.float64


def test_the_budget_is_under_half_of_a_card(accelerator):
    class Card:
        def __init__(self, stats):
            self.memory_stats = lambda: stats

    assert 30e9 < devices.memory_budget(Card({"bytes_limit": 80e9})) < 40e9
    assert 6e9 < devices.memory_budget(Card(None)) < 8e9


def test_a_small_budget_shrinks_the_block(accelerator, calls, compilations, monkeypatch):
    expected = check(100)
    assert calls.sizes == [1024]
    calls.clear()
    compilations.clear()
    monkeypatch.setattr(devices, "memory_budget", lambda device: 2e5)
    assert_array_equal(check(100), expected)
    assert set(calls.sizes) in ({8}, {16}, {32})
    assert devices.planned_bytes(calls.programs[:1], 2) <= 2e5
    assert 1 <= len(compilations) <= 2
    compilations.clear()
    check(50)
    assert compilations == []


def test_running_out_of_memory_halves_and_keeps_what_is_done(accelerator, calls, monkeypatch):
    monkeypatch.setattr(devices, "in_flight", lambda: 1)
    expected = check(64, block=16)
    calls.clear()
    calls.runs_out = lambda size: len(calls.sizes) > 2 and size > 4
    assert_array_equal(check(64, block=16), expected)
    assert calls.sizes == [16, 16, 16, 8] + 8 * [4]
    calls.clear()
    check(8, block=16)
    assert calls.sizes == [4, 4]


def test_one_row_that_does_not_fit_is_an_error(calls):
    calls.runs_out = lambda size: True
    with pytest.raises(jax.errors.JaxRuntimeError, match="RESOURCE_EXHAUSTED"):
        check(1, block=4)
    assert calls.sizes == [4, 2, 1]


def test_other_errors_are_not_retried(monkeypatch):
    tries = []

    def broken(*args):
        tries.append(args)
        raise jax.errors.JaxRuntimeError("INTERNAL: something else")

    monkeypatch.setattr(compiling.Program, "__call__", broken)
    with pytest.raises(jax.errors.JaxRuntimeError, match="INTERNAL"):
        check(3)
    assert len(tries) == 1


@pytest.fixture(scope="module")
def fits():
    arguments = Detector("Ge76"), shifted_v0(220), 100, shifted_v0, {"v0": Flat(160, 300)}
    study = Study(*arguments, expected=500, binning=Binning(5, 10, 3))
    return lambda: study.run(40, seed=3, chunk=16).fits["v0"]


@pytest.mark.slow
def test_a_study_compiles_each_stage_once(fits, calls, compilations):
    fits()
    names = [each.get("fun_name") for each in compilations]
    assert names.count("jit(fit_points)") <= 1
    compilations.clear()
    fits()
    assert compilations == []
    assert set(calls.sizes) == {16}


@pytest.mark.slow
def test_a_small_budget_shrinks_a_study(fits, calls, compilations, monkeypatch):
    expected = fits()
    budget = 0.9 * devices.planned_bytes(list(set(calls.programs)), devices.in_flight())
    monkeypatch.setattr(devices, "memory_budget", lambda device: budget)
    calls.clear()
    assert_allclose(fits(), expected, atol=0.01)
    assert set(calls.sizes) == {8}
    compilations.clear()
    fits()
    assert compilations == []


def test_a_study_goes_on_when_memory_runs_out(fits, calls, monkeypatch):
    monkeypatch.setattr(devices, "in_flight", lambda: 1)
    expected = fits()
    calls.clear()
    calls.runs_out = lambda size: len(calls.sizes) > 4 and size > 8
    assert_allclose(fits(), expected, atol=0.01)
    assert calls.sizes == 5 * [16] + 9 * [8] + 8 * [8]  # the last judge 64 experiments' points
