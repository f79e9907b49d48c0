"""What a result says of the code, the files and the functions that made it."""

import hashlib
import importlib.metadata
import importlib.util
import shutil
import subprocess

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxdm
from jaxdm import DataSet, Detector, Flat, Gaussian, version
from jaxdm.inference.provenance import recorded


def checksums(*paths):
    return {str(path): hashlib.sha256(path.read_bytes()).hexdigest() for path in paths}


def version_in(package):
    spec = importlib.util.spec_from_file_location("copied", package / "version.py")
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module.version()


@pytest.mark.skipif(not shutil.which("git"), reason="needs git")
def test_the_version_names_the_code(tmp_path):
    def git(*words):
        author = ["-c", "user.name=Test", "-c", "user.email=test@example.invalid"]
        return subprocess.check_output(["git", *author, *words], cwd=tmp_path, text=True)

    (package := tmp_path / "jaxdm").mkdir()
    shutil.copy(version.__file__, package)
    (tmp_path / "pyproject.toml").write_text('name = "jaxdm"')
    (tmp_path / ".gitignore").write_text("__pycache__")
    without_history = version_in(package)
    assert without_history.startswith(f"{version.RELEASE}+source.")
    (package / "more.py").touch()
    assert version_in(package) != without_history
    for words in ("init -q", "add .", "commit -qm Start --no-gpg-sign"):
        git(*words.split())
    committed = f"{version.RELEASE}+g{git('rev-parse', 'HEAD')[:12]}"
    assert version_in(package) == committed
    (package / "more.py").write_text("x = 1")
    assert version_in(package).startswith(f"{committed}.modified.")
    (tmp_path / "pyproject.toml").write_text('name = "a-users-own"')
    assert "+source." in version_in(package)


class Own(jaxdm.Halo):
    v0: float
    v_max: float = 1000.0

    def shape(self, v):
        return v**2 * jnp.exp(-((v / self.v0) ** 2))


def check_halo(table, v0):
    expected = stats.maxwell.pdf(table["speed [km/s]"], scale=v0 / np.sqrt(2))
    assert_allclose(table["f1 [s/km]"], expected, rtol=1e-3, atol=1e-8)


def test_own_curves_and_halo_are_saved_as_tables(tmp_path):
    detector = Detector("Xe", 5, 40, exposure=1e4, efficiency=[0.5, lambda q: q / 50])
    for data in (DataSet([9.0], detector), jaxdm.Likelihood(DataSet([9.0], detector))):
        jaxdm.save(jaxdm.limit(data, [50], halo=Own(200.0)), tmp_path / "a.npz")
        curve, halo = jaxdm.load(tmp_path).provenance["tables"].values()
        assert_allclose(curve["value"], curve["energy [keV]"] / 50, rtol=1e-6)
        assert_allclose(curve["energy [keV]"][[0, -1]], [5, 40], rtol=0.01)
        check_halo(halo, 200)


def test_functions_are_tabulated_at_their_nominal_values():
    def detector(width, unused=1.0):
        return Detector("Xe", 5, 40, resolution=lambda q: width * jnp.sqrt(q))

    models = {"own": (Own, {"v0": Flat(100, 300)}), "ours": (jaxdm.shifted_v0, {"v0": 220})}
    setup = {"data": DataSet([9.0], detector), "priors": {"width": Gaussian(0.3, 0.1)}}
    tables = recorded(setup | {"models": models})["provenance"]["tables"]
    assert list(tables) == ["data.detector.resolution", "models.own.0"]
    curve = tables["data.detector.resolution"]
    assert_allclose(curve["value"], 0.3 * np.sqrt(curve["energy [keV]"]), rtol=1e-6)
    check_halo(tables["models.own.0"], 200)


def test_a_function_that_cannot_be_tabulated_loses_no_result():
    class Fragile(Own):
        def f1(self, v):
            raise LookupError("not there")

    tables = recorded({"halo": Fragile(200.0)})["provenance"]["tables"]
    assert tables == {"halo": {"error": "LookupError: not there"}}


def test_a_file_that_changed_between_two_readings(tmp_path):
    curves, sums = [], []
    for top in (0.5, 0.6):
        (path := tmp_path / "a.csv").write_text(f"E,efficiency\n1,0.1\n9,{top}")
        curves.append(jaxdm.read_curve(path))
        sums += checksums(path).values()
    assert list(recorded({"curves": curves})["provenance"]["files"].values()) == sums


def test_only_the_files_behind_a_result_are_named():
    used, other = map(jaxdm.example_path, ("ge76.csv", "si28.csv"))
    events, unused = jaxdm.read_events(used), jaxdm.read_events(other)
    points = jaxdm.reconstruct(events, Detector("Ge76"), wimp_mass=100)
    fit = jaxdm.fit(points, jaxdm.shifted_v0, {"v0": Flat(160, 300)})
    assert unused.count > 0
    assert fit.provenance["files"] == checksums(used)
    origin = fit.provenance["origins"]["data"]
    assert (origin["wimp_mass"], origin["detector"]["q_max"]) == (100, 100)
    assert fit.versions["jaxdm"] == jaxdm.__version__ != "0.1.0"
    assert fit.versions["scipy"] == importlib.metadata.version("scipy")


@pytest.mark.slow
def test_an_analysis_names_all_its_files():
    names = ("two_targets.toml", "ge76.csv", "si28.csv", "ge76_second.csv")
    paths = [*map(jaxdm.example_path, names)]
    assert jaxdm.read_analysis(paths[0]).fit().provenance["files"] == checksums(*paths)
