"""What only a whole process shows: its imports, its exit status and its cache."""

import json
import os
import subprocess
import sys

import pytest

SPECTRUM = ["spectrum", "--halo", "simple", "--energies", "5", "--json"]


def start(*arguments, cache=None):
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    environment |= {"XDG_CACHE_HOME": str(cache)} if cache else {}
    line = [sys.executable, *arguments]
    return subprocess.run(line, env=environment, capture_output=True, text=True, timeout=120)


def rate(cache):
    done = start("-m", "jaxdm", *SPECTRUM, cache=cache)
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


@pytest.mark.skipif(sys.platform != "linux", reason="the cache folder is set by XDG_CACHE_HOME")
def test_a_damaged_read_only_or_unusable_cache_changes_nothing(tmp_path):
    expected = rate(tmp_path)
    folder = tmp_path / "jaxdm" / "compiled"
    entries = list(folder.iterdir())
    assert entries
    for entry in entries:
        entry.write_bytes(b"damaged")
    folder.chmod(0o500)
    try:
        assert rate(tmp_path) == expected
    finally:
        folder.chmod(0o700)
    assert rate(tmp_path) == expected
    (tmp_path / "file").touch()
    assert rate(tmp_path / "file") == expected
