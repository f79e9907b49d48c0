"""What all tests share.

By default they check annotated shapes, and compile with few optimizations, since compiling is most
of their time. With JAXDM_TESTS_AS_SHIPPED=1 they do neither, and run the code as a user does.
"""

import gc
import os
import pathlib

import pytest

os.environ.setdefault("JAX_PLATFORMS", "cpu")

import jax
import shapes

AS_SHIPPED = os.environ.get("JAXDM_TESTS_AS_SHIPPED") == "1"
if not AS_SHIPPED:
    shapes.check_shapes_in_jaxdm()

import jaxdm
from jaxdm.backend import compiling

pytest_plugins = ["independent.spectra"]

_shipped_init = compiling._Outermost.__init__


def _unoptimized_init(self, function, outline):
    """Single calls are short here. Batches, and tests in a process of their own, stay optimized."""
    _shipped_init(self, function, outline)
    if self.options:
        self.options = self.options | {"xla_backend_optimization_level": 0}


if not AS_SHIPPED:
    gc.set_threshold(1_000_000)
    jax.config.update("jax_disable_most_optimizations", True)
    jax.config.update("jax_traceback_in_locations_limit", 0)
    compiling._CPU_OPTIONS["xla_cpu_parallel_codegen_split_count"] = 1  # each core has its tests
    compiling._Outermost.__init__ = _unoptimized_init


@pytest.fixture
def optimized(monkeypatch):
    """Undoes `_unoptimized_init`, for tests that run longer than they compile."""
    monkeypatch.setattr(compiling._Outermost, "__init__", _shipped_init)


@pytest.fixture(scope="session", autouse=True)
def _own_cache(tmp_path_factory):
    """Keep the command line's compiled code out of the user's cache folder."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="session")
def detector():
    return jaxdm.Detector("Ge76", form_factor="woods-saxon")


@pytest.fixture(scope="session")
def example():
    """The energies in a shipped file."""
    return lambda name: jaxdm.read_events(jaxdm.example_path(name)).to_numpy().astype(float)


@pytest.fixture(scope="session")
def energy(example):
    return example("ge76.csv")


@pytest.fixture
def compilations():
    """A list that grows by one whenever XLA compiles."""
    seen = []

    def listen(event, seconds, **about):
        if event.endswith("backend_compile_duration"):
            seen.append(about)

    jax.monitoring.register_event_duration_secs_listener(listen)
    return seen


@pytest.fixture
def float64():
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", before)


@pytest.fixture
def shared_data():
    """Real experiments' files, which are not distributed with the project."""
    folder = pathlib.Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real data files are absent")
    return folder
