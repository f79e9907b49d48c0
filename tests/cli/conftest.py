import contextlib
import io
import json
import shlex
from typing import NamedTuple

import jax
import pytest

from jaxdm.cli.main import run


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        """Standard output, which must be one object of strict JSON and nothing else."""
        assert self.status == 0, self.err
        return json.loads(self.out, parse_constant=lambda word: pytest.fail(f"{word} in JSON"))

    @property
    def cause(self):
        """The one line of a refusal."""
        assert (self.status, self.out) == (2, "")
        (line,) = self.err.splitlines()
        assert line.startswith("error: ")
        return line


@pytest.fixture(scope="session")
def command():
    """Run a command line in this process, and leave JAX's settings as they were."""

    def call(line, *more):
        names = ("jax_enable_x64", "jax_persistent_cache_min_compile_time_secs")
        before = {name: jax.config.values[name] for name in names}
        with (
            pytest.MonkeyPatch.context() as patch,
            contextlib.redirect_stdout(io.StringIO()) as out,
            contextlib.redirect_stderr(io.StringIO()) as err,
        ):
            patch.setenv("JAX_COMPILATION_CACHE_DIR", "")
            patch.delenv("JAX_ENABLE_X64", raising=False)
            try:
                status = run([*shlex.split(line), *map(str, more)])
            finally:
                for name, value in before.items():
                    jax.config.update(name, value)
        return Outcome(status, out.getvalue(), err.getvalue())

    return call


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path
