import errno
import itertools
import os
import subprocess
import sys
import tempfile

import pytest

from jaxdm import InputError
from jaxdm.backend.atomic import prepare_folder, write_files

EARLIER = {"a": b"old a", "c": b"old c"}
LATER = {"a": b"new a", "b": b"new b", "c": b"new c"}
posix = pytest.mark.skipif(os.name != "posix", reason="needs links, pipes and a umask")


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def write(folder, files):
    write_files({folder / name: content for name, content in files.items()})


def failure(code):
    return OSError(code, os.strerror(code))


def fail(monkeypatch, owner, name, error, at=None, afterwards=False):
    """Make call number `at` of a function, or every call, raise before or after its work."""
    real, calls = getattr(owner, name), itertools.count()

    def failing(*args, **kwargs):
        if at not in (None, next(calls)):
            return real(*args, **kwargs)
        if afterwards:
            real(*args, **kwargs)
        raise error

    monkeypatch.setattr(owner, name, failing)


@pytest.fixture(params=["hard links", "no hard links"])
def folder(request, tmp_path, monkeypatch):
    write(tmp_path, EARLIER)
    if request.param == "no hard links":
        fail(monkeypatch, os, "link", failure(errno.EPERM))
    return tmp_path


def test_files_are_replaced_and_added(folder):
    write(folder, LATER)
    assert contents(folder) == LATER


@pytest.mark.parametrize("step", ["fsync", "replace"])
@pytest.mark.parametrize("at", range(3))
def test_a_full_disk_leaves_the_earlier_files(folder, monkeypatch, step, at):
    fail(monkeypatch, os, step, failure(errno.ENOSPC), at)
    with pytest.raises(InputError, match=r"^cannot \w+ '.*[abc]': no space left on device$"):
        write(folder, LATER)
    assert contents(folder) == EARLIER


@pytest.mark.parametrize("step", ["fsync", "replace"])
@pytest.mark.parametrize("at", range(3))
@pytest.mark.parametrize("afterwards", [False, True])
def test_an_interrupt_leaves_the_earlier_files(folder, monkeypatch, step, at, afterwards):
    fail(monkeypatch, os, step, KeyboardInterrupt(), at, afterwards)
    with pytest.raises(KeyboardInterrupt):
        write(folder, LATER)
    assert contents(folder) == EARLIER


def test_an_interrupt_after_the_last_rename_leaves_the_new_files(folder, monkeypatch):
    fail(monkeypatch, os, "unlink", KeyboardInterrupt(), at=0)
    with pytest.raises(KeyboardInterrupt):
        write(folder, LATER)
    assert contents(folder) == LATER


@pytest.mark.parametrize(
    ("name", "cause"),
    [("d", "it is a folder"), ("e/f", "does not exist"), ("x" * 300, "long"), ("\0", "null")],
    ids=["folder", "no folder", "long", "null"],
)
def test_one_bad_target_stops_all(tmp_path, name, cause):
    (tmp_path / "d").mkdir()
    with pytest.raises(InputError, match=cause):
        write(tmp_path, {"a": b"1", name: b"2"})
    assert os.listdir(tmp_path) == ["d"]


@posix
def test_permissions_follow_the_umask(tmp_path):
    before = os.umask(0o027)
    try:
        write(tmp_path, EARLIER)
    finally:
        os.umask(before)
    assert (tmp_path / "a").stat().st_mode & 0o777 == 0o640


@posix
def test_links_are_followed_and_pipes_are_left_alone(tmp_path):
    (tmp_path / "link").symlink_to("real")
    write(tmp_path, {"link": b"1"})
    assert (tmp_path / "link").is_symlink() and (tmp_path / "real").read_bytes() == b"1"
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError, match="no ordinary file"):
        write(tmp_path, {"pipe": b"1"})


def test_a_prepared_folder_exists_and_is_empty(tmp_path):
    for _ in range(2):
        assert prepare_folder(str(tmp_path / "a" / "b")) == tmp_path / "a" / "b"
    assert contents(tmp_path / "a" / "b") == {}


@pytest.mark.parametrize("name", ["Run", "Run/b/c"])
def test_a_file_in_the_way_is_named(tmp_path, name):
    (tmp_path / "Run").touch()
    with pytest.raises(InputError, match=r"the file '.*Run' is in the way"):
        prepare_folder(tmp_path / name)


def test_a_read_only_folder_is_refused(tmp_path, monkeypatch):
    fail(monkeypatch, tempfile, "TemporaryFile", failure(errno.EROFS))
    with pytest.raises(InputError, match="read-only file system"):
        prepare_folder(tmp_path)


def test_jax_is_not_imported():
    code = "import sys, jaxdm.backend.atomic; sys.exit('jax' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
