"""What only a whole process shows: its imports, its exit status, its streams and its cache."""

import json
import os
import subprocess
import sys

import pytest

from jaxdm.cli.cache import mend

SPECTRUM = ["spectrum", "--halo", "simple", "--energies", "5", "--json"]


def start(*arguments, cache=None, **variables):
    environment = {k: v for k, v in os.environ.items() if "COMPILATION_CACHE" not in k} | variables
    environment |= {"XDG_CACHE_HOME": str(cache)} if cache else {}
    line = [sys.executable, *arguments]
    return subprocess.run(line, env=environment, capture_output=True, text=True, timeout=120)


def rate(cache, **variables):
    done = start("-m", "jaxdm", *SPECTRUM, cache=cache, **variables)
    assert (done.returncode, done.stderr) == (0, "")
    return json.loads(done.stdout)["rate"]


def test_help_does_not_import_jax():
    done = start("-X", "importtime", "-m", "jaxdm", "--help")
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert (done.returncode, "study" in done.stdout) == (0, True)
    assert "typer" in imported
    assert not imported & {"jax", "matplotlib"}


def test_a_mistake_ends_the_process_with_status_2():
    done = start("-m", "jaxdm", "fit")
    assert (done.returncode, done.stdout, len(done.stderr.splitlines())) == (2, "", 1)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the cache folder is set by XDG_CACHE_HOME")
def test_a_damaged_read_only_or_unusable_cache_changes_nothing(tmp_path):
    expected = rate(tmp_path, JAX_COMPILATION_CACHE_MAX_SIZE="100000000")
    folder = tmp_path / "jaxdm" / "compiled"
    entries = list(folder.glob("*-cache"))
    assert entries
    assert mend(folder)
    assert all(entry.exists() for entry in entries)
    for entry in entries:
        entry.write_bytes(b"damaged")
    folder.chmod(0o500)
    try:
        assert rate(tmp_path) == expected
    finally:
        folder.chmod(0o700)
    assert rate(tmp_path) == expected
    assert all(entry.read_bytes() != b"damaged" for entry in entries)
    (tmp_path / "file").touch()
    assert rate(tmp_path / "file") == expected


def test_xla_flags_may_name_a_file(tmp_path):
    flags = tmp_path / "flags.txt"
    flags.write_text("--xla_force_host_platform_device_count=3\n")
    done = start("-m", "jaxdm", "info", "--json", XLA_FLAGS=str(flags), JAX_PLATFORMS="cpu")
    assert len(json.loads(done.stdout)["devices"]) == 3


@pytest.mark.parametrize("flags", [None, "--xla_cpu_enable_fast_math=false"])
def test_xla_flags_are_left_alone(flags, command, monkeypatch):
    monkeypatch.delenv("XLA_FLAGS", raising=False)
    if flags:
        monkeypatch.setenv("XLA_FLAGS", flags)
    assert command("spectrum --halo simple --energies 5").status == 0
    assert os.environ.get("XLA_FLAGS") == flags


@pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/full")
@pytest.mark.parametrize(
    ("line", "status", "error"),
    [
        ("info >/dev/full", 2, "No space left on device"),
        ("--help >/dev/full", 2, "No space left on device"),
        ("--version >&-", 2, "it is closed"),
        ("--version >/dev/full 2>&1", 2, None),
        ("fit 2>/dev/full", 2, None),
        ("fit 2>&-", 2, None),
    ],
)
def test_a_full_or_closed_stream(line, status, error):
    shell = ["sh", "-c", f'"$0" -m jaxdm {line}', sys.executable]
    done = subprocess.run(shell, capture_output=True, text=True, timeout=120)
    expected = f"error: cannot write to standard output: {error}\n" if error else ""
    assert (done.returncode, done.stdout, done.stderr) == (status, "", expected)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX pipes")
@pytest.mark.parametrize("flag", ["--help", "--version"])
def test_a_pipe_with_no_reader_ends_quietly(flag):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "wb") as pipe:
        line = [sys.executable, "-m", "jaxdm", flag]
        done = subprocess.run(line, stdout=pipe, stderr=subprocess.PIPE, timeout=120)
    assert (done.returncode, done.stderr) == (141, b"")
