"""Limits of whole detectors."""

import pathlib
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxdm
from jaxdm import DataSet, Detector, Gaussian, InputError, JaxdmWarning, limit
from jaxdm.io.tables.meaning.published_limits import read_limit_curve

HALO = jaxdm.StandardHalo(220, ve=232, v_esc=544)
CURVES = pd.read_csv(pathlib.Path(__file__).with_name("curves.csv"), comment="#")
CLEAN = Detector("Ge76", 5, 50, exposure=1e4)
NOISY = Detector("Ge76", 5, 50, exposure=1e4, background=1000 / 45e4)
PRIORS = {"background": Gaussian(1000, 50), "efficiency_scale": Gaussian(1, 0.1)}


def test_cdms_silicon(shared_data):
    with warnings.catch_warnings(action="ignore"):
        efficiency = jaxdm.read_curve(shared_data / "cdms_si" / "efficiency.txt")
        detector = Detector("Si", 7, 100, exposure=140.2, efficiency=efficiency)
    rows = CURVES.query("data == 'cdms_si'")
    found = limit(DataSet([8.2, 9.5, 12.3], detector), rows.mass.to_numpy(), halo=HALO)
    assert found.statistic == "optimum-interval"
    assert_allclose(found.upper, rows.published, rtol=0.05)


@pytest.mark.slow
def test_cresst(shared_data):
    path, rows = f"{shared_data}/cresst3/C3P1_DetA_", CURVES.query("data == 'cresst3'")
    accepted = {e: jaxdm.read_curve(f"{path}eff_AR_{e}.dat") for e in ("Ca", "W", "O")}
    curves = {"efficiency": [jaxdm.read_curve(f"{path}cuteff.dat"), accepted], "resolution": 0.0046}
    detector = Detector("CaWO4", 0.0301, 16, exposure=5.594, **curves)
    data = DataSet(jaxdm.read_events(f"{path}AR.dat"), detector)
    found = limit(data, rows.mass.to_numpy(), halo=HALO)
    assert_allclose(found.upper, rows.recomputed, rtol=0.01)
    published = read_limit_curve(f"{path}DataRelease_SI.xy")
    assert_allclose(np.interp(1.0, *published), 7.3599e-39, rtol=0.01)


def test_a_count_over_several_halos_and_an_unseen_mass(tmp_path):
    halos = {"slow": HALO, "=fast": jaxdm.StandardHalo(260, ve=270, v_esc=600)}
    with pytest.warns(JaxdmWarning, match="no limit at 2 GeV"):
        found = limit(DataSet([7.0], CLEAN), [2, 10], halo=halos, statistic="poisson")
    for name, halo in halos.items():
        events = jaxdm.expected_events(CLEAN, halo, 10, found.halos[name][1])
        assert events == pytest.approx(3.890, rel=1e-3)
    assert found.upper[0] == np.inf and "no limit" in str(found)
    assert found.envelope[:, 1].tolist() == [found.halos["=fast"][1], found.upper[1]]
    (path := tmp_path / "other.csv").write_text("limit [pb];mass [MeV]\n2e-6;5000\n1e-6;9000\n")
    drawn = jaxdm.plots.limit(found, {"other": path}).lines[-1]
    assert_allclose(drawn.get_xydata(), [[5, 2e-42], [9, 1e-42]])


def test_many_halos_are_shown_by_their_envelope():
    halos = {f"halo{i}": jaxdm.StandardHalo(200.0 + i, ve=232.0, v_esc=544.0) for i in range(12)}
    found = limit(DataSet([7.0], CLEAN), [10, 20], halo=halos, statistic="poisson")
    assert "among 12 halos" in str(found) and "\N{HORIZONTAL ELLIPSIS}" not in str(found)
    assert f"{found.halos['halo11'][0]:.4g}" in str(found)
    assert len(jaxdm.plots.limit(found).get_legend().get_texts()) == 2


def test_a_limit_on_a_strength():
    data = DataSet([], CLEAN)
    found = limit(data, [2e3, 50], halo=HALO, interaction=jaxdm.Anapole)
    events = jaxdm.expected_events(CLEAN, HALO, 50, interaction=jaxdm.Anapole(found.upper[1]))
    assert (found.unit, float(events)) == ("GeV^-2", pytest.approx(2.303, rel=1e-3))


@pytest.mark.parametrize(
    ("events", "lower", "upper"), [(0, 0, 2.44), (1, 0.11, 4.36), (3, 1.1, 7.42)]
)
def test_with_no_background_toys_give_feldman_and_cousins(events, lower, upper):
    data = DataSet([6.0, 9.0, 30.0][:events], CLEAN)
    found = limit(data, [50, 50], halo=HALO, statistic="profile", toys=20_000, bins=2)
    assert_allclose(found.upper_events, upper, rtol=0.03)
    assert_allclose(found.lower / found.upper * found.upper_events, lower, atol=0.04)
    assert_allclose(found.expected["median"] / found.upper * found.upper_events, 2.44, rtol=0.03)


@pytest.fixture(scope="module")
def histogram():
    edges = np.linspace(5, 50, 10)
    return DataSet(jaxdm.Histogram(edges, [130, 118, 109, 115, 101, 112, 120, 99, 108]), NOISY)


@pytest.mark.slow
def test_asymptotics_against_scipy_and_toys(histogram):
    energy = np.linspace(5.005, 49.995, 4500)
    signal = (
        np.asarray(jaxdm.expected_spectrum(energy, CLEAN, HALO, 50), float).reshape(9, -1).sum(1)
    )

    def loss(x):
        mean = x[0] * x[1] * signal / signal.sum() + x[2] * 1000 / 9
        return (
            2 * np.sum(mean - histogram.events.counts * np.log(mean / 111))
            + ((x[1] - 1) / 0.1) ** 2
            + ((x[2] - 1) / 0.05) ** 2
        )

    options = {"method": "Nelder-Mead", "options": {"xatol": 1e-7, "fatol": 1e-9}}
    least = optimize.minimize(loss, [30, 1, 1], **options).fun

    def fall(events):
        return optimize.minimize(lambda x: loss([events, *x]), [1, 1], **options).fun - least

    quick, slow = (limit(histogram, [50], halo=HALO, priors=PRIORS, toys=n) for n in (0, 8000))
    assert_allclose(
        quick.upper_events, optimize.brentq(lambda n: fall(n) - 2.7055, 50, 200), rtol=0.002
    )
    assert_allclose(slow.upper, quick.upper, rtol=0.05)
    assert_allclose(slow.p_value, quick.p_value, atol=0.015)
    assert 0.002 < slow.error / slow.upper < 0.03
    for name, values in quick.expected.items():
        assert_allclose(slow.expected[name], values, rtol=0.1 if name == "lo2" else 0.05)


def test_a_deficit_is_raised_to_the_band(histogram):
    data = DataSet(jaxdm.Histogram(histogram.events.edges, [70, 90, *[111] * 7]), NOISY)
    found = limit(data, [50], halo=HALO, priors=PRIORS, toys=0)
    assert found.unconstrained < found.upper == found.expected["lo1"]


@pytest.mark.slow
def test_the_expected_limit_and_its_gradient(float64):
    def expected(x):
        detector = Detector(
            "Ge76", 5 * x[0], 50, exposure=1e4 * x[1], resolution=0.5, background=2e-3
        )
        priors = {"energy_scale": Gaussian(1, 0.05)}
        return jaxdm.expected_limit(
            detector, jaxdm.StandardHalo(238 * x[2]), 20, priors=priors, cells=64
        )

    both = jax.jit(jax.value_and_grad(expected))
    value, gradient = both(np.ones(3))
    slopes = [(both(1 + step)[0] - both(1 - step)[0]) / 0.02 for step in 0.01 * np.eye(3)]
    assert_allclose(gradient, slopes, rtol=0.02)
    assert gradient[1] / value == pytest.approx(-0.5, abs=0.05)


@pytest.mark.slow
def test_the_expected_limit_has_a_slope_in_the_mass():
    def expected(mass):
        return jaxdm.expected_limit(NOISY, HALO, mass, cells=64)

    assert_allclose(jax.grad(expected)(20.0), expected(20.5) - expected(19.5), rtol=0.02)


def test_few_events_need_toys():
    with pytest.warns(JaxdmWarning, match="use toys"):
        assert limit(CLEAN, [50, 50], halo=HALO, toys=0).is_sensitivity


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"statistic": "max-gap"}, "one list of events"),
        ({"statistic": "poisson", "toys": 100}, "only to the statistic profile"),
        ({"statistic": "feldman-cousins", "priors": PRIORS}, "only to the statistic profile"),
        ({"priors": {"mass": 5}}, "scans the mass"),
        ({"toys": 20}, "at least 100 toys"),
        ({"statistic": "poisson", "power_constraint": "median"}, "power_constraint applies only"),
        ({"power_constraint": "2sigma"}, "unknown power constraint"),
        ({"statistic": "CLS"}, "unknown statistic"),
        ({"statistic": len}, "a name or a jaxdm.Statistic"),
        ({"cl": 90}, "such as 0.9"),
    ],
)
def test_mistakes_are_named(histogram, options, cause):
    with pytest.raises(InputError, match=cause):
        limit(histogram, [50], **options)
