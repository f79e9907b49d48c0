import dataclasses
import errno
import io
import json
import math
import os
import pathlib
import zipfile

import jax
import numpy as np
import pytest

import jaxdm
from jaxdm import InputError, Status, load, save
from jaxdm.io.results.storage import to_bytes
from jaxdm.results.display import Printable
from jaxdm.results.result import STORABLE, Result
from jaxdm.studies.truths.record import ResultWithTruths

# These files stand for those that users hold: add to them, but never write one again.
STORED = pathlib.Path(__file__).parent / "stored"
FILES = sorted(STORED.glob("*.npz"))
SURFACE = STORED / "surface.npz"

VALUES = {
    "comparison_array": ("Comparison", lambda r: r.best["array"]["coefficients"][1], -2.79882),
    "fit_counts": ("Fit", lambda r: [r.best["mass"], r.spectra[0].counts[1]], [45.7606, 90]),
    "forecast_array": ("Forecast", lambda r: r.sigma["coefficients"][1], 0.817596),
    "samples_array": ("Samples", lambda r: r.parameters["coefficients"].best[1], -2.79882),
    "study_array": ("StudyResult", lambda r: r.fits["coefficients"][0, 1], -0.934236),
    "surface_array": ("Surface", lambda r: r.axes["coefficients[1]"][0], -11),
    "comparison": (
        "Comparison",
        lambda r: [r.log_evidence["simple"], r.best["shifted"]["v0"]],
        [32.6937, 234.451],
    ),
    "fit": (
        "Fit",
        lambda r: [r.best["v0"], r.dof, r.band.hi1[40], r.surface.best["v0"]],
        [234.451, 5, 0.00208822, 234.441],
    ),
    "fit_events": (
        "Fit",
        lambda r: [r.best["cross_section"], len(r.spectra[0].events)],
        [1.2833e-39, 508],
    ),
    "comparison_fixed": ("Comparison", lambda r: [r.chi2["fixed"], r.dof["free"]], [3.09498, 5]),
    "fit_histogram": (
        "Fit",
        lambda r: [r.spectra[0].counts[1], r.best["cross_section"]],
        [70, 4.29525e-45],
    ),
    "halo_independent_fit": (
        "HaloIndependentFit",
        lambda r: [r.wimp_mass, r.eta.hi1[1], r.tests["shm"].p_value, r.weights[0].best],
        [59.4079, 4.74971e-30, 1 / 41, 0.13184],
    ),
    "halo_independent_study": (
        "HaloIndependentStudy",
        lambda r: [r.eta["median"][1], r.parameters["background"].median],
        [2.9034e-30, 91.2551],
    ),
    "study_profile": (
        "StudyResult",
        lambda r: [r.parameters["v0"].coverage1, r.intervals == "profile"],
        [0.55, True],
    ),
    "fit_amplitudes": (
        "Fit",
        lambda r: [r.other_peaks[0]["mass"], r.spectra[0].measured[1, 0]],
        [8.39113, 0.018],
    ),
    "fit_peaks": (
        "Fit",
        lambda r: [r.best["x"], r.other_peaks[0]["x"], len(r.other_peak_depths)],
        [168.901, -84.4507, 1],
    ),
    "samples_peaks": (
        "Samples",
        lambda r: [r.draws["x"][1, 5], r.other_peaks[0]["x"], len(r.other_peak_depths)],
        [-81.1053, -84.4507, 1],
    ),
    "limit": (
        "Limit",
        lambda r: [r.upper[1], r.expected["lo1"][0], r.halos["b"][0], r.curves["c"][0, 1]],
        [1.04211e-44, 4.67693e-44, 3.21154e-43, 50],
    ),
    "limit_ensemble": ("Limit", lambda r: [r.quantiles["lo1"][1]], [5.05331e-48]),
    "forecast_ensemble": (
        "Forecast",
        lambda r: [r.information, r.f1_sigma[40]],
        [0.755429, 2.0438e-4],
    ),
    "study_varying": (
        "StudyResult",
        lambda r: [r.truths["v0"][0], r.errors["v0"].coverage1, r.f1_errors.coverage1[30]],
        [250, 0.75, 0.7],
    ),
    "model_wins_varying": ("ModelWins", lambda r: [r.members[0], r.wins["a"]], [2, 19 / 60]),
    "halo_independent_varying": (
        "HaloIndependentStudy",
        lambda r: [r.members[0], r.truths["density"][1]],
        [2, 0.4],
    ),
    "rank_test": ("RankTest", lambda r: [r.ranks["mass"][0], r.passed], [0.644248, True]),
    "limit_cls": (
        "Limit",
        lambda r: [r.upper_events[0], r.power_constraint == "median", r.statistic_title == "CLs"],
        [52.9225, True, True],
    ),
    "modulation": ("Modulation", lambda r: [r.amplitude[1], r.peak_day[1]], [3.20196e-7, 154.407]),
    "forecast": ("Forecast", lambda r: [r.sigma["v0"], r.names.index("mass")], [12.0693, 1]),
    "mass_estimate": ("MassEstimate", lambda r: [r.best, r.hi1, r.status], [128.824, 144.882, 0]),
    "mass_result": (
        "MassResult",
        lambda r: [r.estimate.lo1, r.points["Si28"].speed_error],
        [100.616, 0.0329103],
    ),
    "model_wins": (
        "ModelWins",
        lambda r: [r.wins["simple"], r.log_evidence["simple"][3]],
        [0.5, 34.6241],
    ),
    "moments": ("Moments", lambda r: [r.values[1], r.orders[0]], [333.211, -1]),
    "points": ("Points", lambda r: [r.f1[2], r.events], [0.00158581, 508]),
    "reproduction": (
        "Reproduction",
        lambda r: [r.rows[0]["median"], r.rows[0]["paper"]["median"]],
        [215.926, 218.8],
    ),
    "samples": ("Samples", lambda r: [r.draws["v0"][1, 5], r.r_hat["v0"]], [225.549, 1.008]),
    "spectrum_traced": (
        "Spectrum",
        lambda r: r.provenance["tables"]["detector.efficiency.parts.0"]["value"][-1],
        (1023 / 1024) ** 2,
    ),
    "spectrum": ("Spectrum", lambda r: [r.signal[1], r.events[0]], [1.11522e-05, 35.1034]),
    "study_result": (
        "StudyResult",
        lambda r: [r.parameters["v0"].median, r.seed, r.setup["wimp_mass"]],
        [219.626, 7, 100],
    ),
    "surface": ("Surface", lambda r: [r.best["v0"], r.log_posterior[0]], [230, 6.96913]),
}


def assert_same(a, b):
    assert type(a) is type(b)
    if dataclasses.is_dataclass(a):
        for field in dataclasses.fields(a):
            assert_same(getattr(a, field.name), getattr(b, field.name))
    elif isinstance(a, dict):
        assert_same(list(a.items()), list(b.items()))
    elif isinstance(a, list | tuple):
        for pair in zip(a, b, strict=True):
            assert_same(*pair)
    elif isinstance(a, np.ndarray | np.generic):
        assert (a.dtype, a.shape, a.tobytes()) == (b.dtype, b.shape, b.tobytes())
    else:
        assert repr(a) == repr(b)


def holding(**setup):
    return dataclasses.replace(load(SURFACE), setup=setup)


def refusal(path):
    with pytest.raises(InputError) as caught:
        load(path)
    assert len(str(caught.value).splitlines()) == 1
    return str(caught.value)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "result.npz"


def rewrite(path, edit=lambda index: None, source=SURFACE, members=()):
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(path, "w") as new:
        edit(index := json.loads(old.read("result.json")))
        contents = {name: old.read(name) for name in old.namelist()}
        for name, content in (
            contents | {"result.json": json.dumps(index)} | dict(members)
        ).items():
            new.writestr(name, content)
    return path


def with_fields(**fields):
    return lambda index: index["result"]["fields"].update(fields)


@pytest.mark.parametrize("file", FILES, ids=lambda file: file.stem)
def test_stored_files_load_print_and_save_again(file, path):
    result, (name, pick, expected) = load(file), VALUES[file.stem]
    assert type(result) is getattr(jaxdm, name)
    assert pick(result) == pytest.approx(expected, rel=1e-5, abs=0)
    assert str(result)
    if isinstance(result, Result):
        assert result.versions["jaxdm"].partition("+")[0] in ("0.1.0", "0.2.0")
        assert result.interaction == "SpinIndependent"
    save(result, path)
    assert_same(load(path), result)


def own_classes():
    """Those that can be stored, by name."""
    public = {name: getattr(jaxdm, name) for name in jaxdm.__all__}
    return {k: v for k, v in public.items() if v is STORABLE.get(k) and v is not Result}


def test_every_result_class_has_a_stored_file():
    def family(cls):
        return {cls}.union(*map(family, cls.__subclasses__()))

    public = [getattr(jaxdm, name) for name in jaxdm.__all__ if name[0].isupper()]
    bases = {Result, ResultWithTruths}
    results = {cls for cls in family(Result) - bases if cls.__module__.startswith("jaxdm.")}
    assert results <= set(public)
    savable = {cls for cls in own_classes().values() if issubclass(cls, Printable)}
    assert {type(load(file)) for file in FILES} == savable >= results


def test_the_stored_files_hold_every_field():
    """A new field needs a default, and a further stored file that has it."""
    held = {}

    def note(node):
        if "fields" in node:
            held.setdefault(node["type"], set()).update(node["fields"])
        return node

    for file in FILES:
        with np.load(file) as archive:
            json.loads(archive["result.json"], object_hook=note)
    classes = own_classes().items()
    shared = {field.name for field in dataclasses.fields(Result)}
    assert set().union(*held.values()) >= shared
    own = {name: {f.name for f in dataclasses.fields(cls)} - shared for name, cls in classes}
    assert {name: fields - shared for name, fields in held.items()} == own


def test_awkward_values_survive(path):
    result = holding(
        floats=[math.nan, math.inf, -math.inf, -0.0, 5e-324, 1.0, 0.1 + 0.2],
        plain=[None, True, 1, 2**70, "nan", "Ω \n\ud800", Status.ON_BOUND, (1, (2, [])), {}],
        keys={"z": 0, "a": 1, 2: 2, "2": 3, None: 4, (1, 2): 5},
        tags=[{"type": "float", "value": "nan"}, {"type": "Fit", "fields": {}}, {"member": "x"}],
        scalars=[np.float32(0.1), np.float64(np.nan), np.int8(3), np.True_, np.array(2.0)],
        arrays=[np.ones((0, 3), kind) for kind in ("?", "u4", "i8", "f2", ">f8", "c8", "U2")],
        views=[np.arange(6.0).reshape(2, 3).T, np.arange(6)[::-2]],
    )
    save(result, path)
    assert_same(load(path), result)
    with np.load(path) as archive:
        json.loads(archive["result.json"], parse_constant=pytest.fail)


def test_jax_arrays_are_saved_like_numpy_arrays():
    points = load(STORED / "points.npz")
    assert to_bytes(jax.device_put(points)) == to_bytes(points)
    with pytest.raises(InputError, match="under jit"):
        jax.eval_shape(to_bytes, points)


def test_a_field_added_later_gets_its_default(monkeypatch):
    later = dataclasses.make_dataclass(
        "Later", [("note", str, "none")], bases=(jaxdm.Surface,), frozen=True, kw_only=True
    )
    monkeypatch.setitem(STORABLE, "Surface", later)
    assert load(SURFACE).note == "none"


@pytest.mark.parametrize(
    "edit",
    [
        lambda index: index.update(version=2),
        lambda index: index.update(more=1),
        lambda index: index["result"].update(more=1),
        lambda index: index["result"].update(type="pathlib.Path"),
        with_fields(colour="red"),
        with_fields(seed={"type": "Status", "value": 99}),
    ],
)
def test_what_is_unknown_blames_a_newer_jaxdm(path, edit):
    assert "written by a newer jaxdm" in refusal(rewrite(path, edit))


@pytest.mark.parametrize(
    "edit",
    [
        lambda index: index.update(version="1"),
        lambda index: index.update(result=[1]),
        lambda index: index["result"]["fields"].pop("axes"),
        with_fields(seed={"type": "array", "member": "absent.npy"}),
        with_fields(seed={"type": "dict", "items": [1]}),
        with_fields(seed={"type": "float", "value": "x"}),
        with_fields(seed={}),
    ],
)
def test_a_malformed_tree_is_damage(path, edit):
    assert "damaged" in refusal(rewrite(path, edit))


def test_object_arrays_are_not_unpickled(path):
    np.save(pickled := io.BytesIO(), np.array([{}], object))
    assert "Object arrays" in refusal(rewrite(path, members={"array_0.npy": pickled.getvalue()}))


def test_missing_empty_and_foreign_files(path):
    assert "no such file" in refusal(path)
    path.touch()
    assert "is empty" in refusal(path)
    assert "not a jaxdm result" in refusal(jaxdm.example_path("ge76.csv"))
    np.savez(path, x=np.ones(2))
    assert "not a jaxdm result" in refusal(path)
    assert "not a jaxdm result" in refusal(rewrite(path, lambda index: index.update(format="x")))
    assert "must be text" in refusal(None)


def test_cut_or_altered_files_never_give_another_result(path):
    content, whole = SURFACE.read_bytes(), load(SURFACE)
    for at in range(1, len(content), 3):
        path.write_bytes(content[:at])
        assert "incomplete" in refusal(path)
        path.write_bytes(content[:at] + bytes([content[at] ^ 0x11]) + content[at + 1 :])
        try:
            assert_same(load(path), whole)
        except InputError as error:
            assert len(str(error).splitlines()) == 1


def test_a_folder_must_hold_one_result(tmp_path):
    (tmp_path / "fit.csv").write_text("parameter\n")
    np.savez(tmp_path / "mine.npz", x=1)
    assert "no result file" in refusal(tmp_path)
    save(load(SURFACE), tmp_path / "grid")
    assert (tmp_path / "grid").is_file()
    assert_same(load(str(tmp_path)), load(SURFACE))
    (tmp_path / "cut.npz").write_bytes(SURFACE.read_bytes()[:100])
    assert "name one of 'cut.npz', 'grid'" in refusal(tmp_path)


@pytest.mark.parametrize("value", [{}, np.ones(2), jaxdm.Interval(1, 0, 2), "result.npz"])
def test_only_results_are_saved(path, value):
    with pytest.raises(InputError, match="cannot save a value of type"):
        save(value, path)
    assert not path.exists()


@pytest.mark.parametrize("value", [print, {1}, np.array([None]), np.ma.array([1], mask=[True])])
def test_values_that_would_not_come_back_are_refused(value):
    with pytest.raises(InputError, match="cannot save a result that holds"):
        to_bytes(holding(value=value))


def test_a_failed_save_keeps_the_earlier_file(path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    path.write_bytes(b"earlier")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match="no space left"):
        save(load(SURFACE), path)
    assert path.read_bytes() == b"earlier"
