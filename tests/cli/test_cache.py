"""The compilation cache's bound and repair, on folders of made-up entries."""

import os
import pathlib
import time
import warnings
import zlib

import jax
import pytest

from jaxdm.cli import cache
from jaxdm.cli.flags import OutputFlags
from jaxdm.cli.running import running

CONTENT = zlib.compress(bytes(range(256)))


@pytest.fixture
def settings(monkeypatch):
    """What JAX would be told."""
    told = {}
    monkeypatch.setattr(jax.config, "update", told.__setitem__)
    for name in ("JAX_COMPILATION_CACHE_DIR", "JAX_COMPILATION_CACHE_MAX_SIZE"):
        monkeypatch.delenv(name, raising=False)
    return told


@pytest.fixture
def entries(tmp_path, monkeypatch, settings):
    """Four entries in the user's cache folder, the oldest first."""
    monkeypatch.setattr(cache.platformdirs, "user_cache_path", lambda *_, **__: tmp_path)
    (tmp_path / "compiled").mkdir()
    files = [tmp_path / "compiled" / f"jit_f-{digit * 64}-cache" for digit in "2031"]
    for age, file in enumerate(files):
        file.write_bytes(CONTENT)
        os.utime(file, (age, age))
    return files


def run(warning=None):
    with running("info", OutputFlags(), "float32") as report:
        report.text = "done"
        if warning:
            warnings.warn(warning, stacklevel=1)


def kept(entries):
    return [entry.exists() for entry in entries]


@pytest.mark.parametrize(("bound", "count"), [(None, 3), (2 * len(CONTENT), 2), (1, 0), (-1, 4)])
def test_the_oldest_entries_go(bound, count, entries, settings, monkeypatch):
    monkeypatch.setattr(cache, "DEFAULT_BOUND", 3 * len(CONTENT))
    if bound:
        monkeypatch.setenv("JAX_COMPILATION_CACHE_MAX_SIZE", str(bound))
    run()
    assert kept(entries) == [False] * (4 - count) + [True] * count
    assert settings["jax_compilation_cache_max_size"] == -1  # so JAX needs no filelock


def test_a_bound_of_zero_is_no_cache(entries, settings, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_MAX_SIZE", "0")
    run()
    assert settings["jax_compilation_cache_dir"] is None


@pytest.mark.parametrize("text", ["1GB", "", "-2"])
def test_a_bad_bound(text, command, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_MAX_SIZE", text)
    assert "JAX_COMPILATION_CACHE_MAX_SIZE" in command("info").cause


def test_a_chosen_folder_loses_only_entries_and_only_on_request(entries, monkeypatch):
    own = entries[0].with_name("my-cache")
    own.write_bytes(bytes(9999))
    monkeypatch.setattr(cache, "DEFAULT_BOUND", 1)
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(own.parent))
    run()
    assert all(kept(entries))
    monkeypatch.setenv("JAX_COMPILATION_CACHE_MAX_SIZE", str(len(CONTENT)))
    run()
    assert kept([own, *entries]) == [True, False, False, False, True]


@pytest.mark.parametrize(
    "damage", [b"", CONTENT[:-9], CONTENT[:99] + b"?" + CONTENT[100:]], ids=len
)
def test_only_a_damaged_entry_goes(damage, entries):
    run()
    entries[1].write_bytes(damage)
    run()
    assert kept(entries) == [True, False, True, True]


def test_damage_that_cannot_be_removed_turns_the_cache_off(entries, settings, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError

    entries[0].write_bytes(b"damaged")
    monkeypatch.setattr(pathlib.Path, "unlink", refuse)
    run()
    assert settings["jax_compilation_cache_dir"] is None


def test_a_read_only_folder_is_only_read(entries, settings, monkeypatch):
    monkeypatch.setattr(os, "access", lambda *_: False)
    run()
    assert settings["jax_compilation_cache_dir"] == str(entries[0].parent)
    assert settings["jax_persistent_cache_min_compile_time_secs"] == float("inf")


def test_a_warning_is_shown_and_brings_on_a_full_check(entries, capsys, monkeypatch):
    entries[0].write_bytes(b"damaged")
    later = time.time() + 100
    monkeypatch.setattr(time, "time", lambda: later)
    entries[0].with_name("checked").write_text(str(later - 50))
    run("Error reading persistent compilation cache entry")
    assert "warning: Error reading persistent" in capsys.readouterr().err
    assert all(kept(entries))
    run()
    assert kept(entries) == [False, True, True, True]
