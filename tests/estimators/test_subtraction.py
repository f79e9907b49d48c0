"""Subtracting a background, against NumPy with the background as events of negative weight."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jaxdm
from jaxdm import Binning, Detector, Exponential, InputError, JaxdmWarning, RecoilSpectrum
from jaxdm.estimators.subtraction import checked_subtraction, expected_background

WINDOWS = np.array([(0, 10), (0, 25), (0, 45), (10, 70), (25, 100), (45, 100)])


def efficiency(energy):
    return 0.2 + 0.7 * energy / (energy + 20)


def noisy(name="Ge76", rate=1.0, **options):
    return Detector(name, background=rate, form_factor="woods-saxon", **options)


def flat(count):
    return 100 * (np.arange(count) + 0.5) / count


@pytest.fixture(scope="module")
def long_list(germanium):
    """Events, their detector, and energies with weights that add the background negatively."""
    roots = (np.arange(100_000) + 0.5) / 10_000
    rate = 10 + 100 * np.exp(-(roots**2) / 10) * efficiency(roots**2)
    counts = rate * 2 * roots / 10_000
    drawn = np.interp(np.arange(0.5, counts.sum()), np.cumsum(counts), roots**2)
    events = np.append(germanium.ideal_events(5000, efficiency=efficiency)[0], drawn)
    named = {"flat": 5.0, "neutrons": RecoilSpectrum(Exponential(50, 10))}
    energy = np.append(events, roots**2)
    weight = np.append(np.ones_like(events), -counts) / efficiency(energy)
    return events, noisy(rate=named, exposure=2, efficiency=efficiency), energy, weight


# The reference's covariance has the squares of the negative weights too, which are negligible.
@pytest.mark.filterwarnings("ignore:the windowed method's intervals may be")
def test_points_lose_the_background_and_keep_its_variance(
    long_list, germanium, assert_same_covariance
):
    events, detector, energy, weight = long_list
    found = jaxdm.reconstruct(events, detector, 100, Binning(5, 10, 3), subtract_background=True)
    v, f1, covariance = germanium.points(energy, WINDOWS, 100, weight)
    assert_allclose([found.v, found.f1], [v, f1], rtol=1e-3)
    assert_same_covariance(np.asarray(found.covariance), covariance, 0.01)


def test_moments_lose_the_background_and_keep_its_variance(
    long_list, germanium, assert_same_covariance
):
    events, detector, energy, weight = long_list
    found = jaxdm.moments(events, detector, 100, subtract_background=True)
    values, covariance = germanium.moments(energy, 100, 0, 100, 10, weight)
    assert_allclose(found.values, values[:3], rtol=1e-3)
    assert_same_covariance(np.asarray(found.covariance), covariance[:3, :3], 0.01)


def test_a_recoil_background_is_smeared():
    detector = Detector("Ge76", 2, background=RecoilSpectrum(Exponential(30, 4)), resolution=0.8)
    expected, _ = integrate.quad(
        lambda q: 30 * np.exp(-q / 4) * (stats.norm.cdf(7, q, 0.8) - stats.norm.cdf(2, q, 0.8)),
        0,
        20,
    )
    assert expected_background(detector, 50.0).below(7.0).sum() == pytest.approx(expected, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("cuts", ["follow", "paper"])
def test_the_mass_is_that_of_the_signal_alone_with_a_wider_interval(
    silicon, germanium, padded, cuts
):
    signals, rates = zip(*(t.ideal_events(440) for t in (silicon, germanium)), strict=True)
    pairs = list(zip(("Si28", "Ge76"), rates, strict=True))
    clean = [noisy(name, None, exposure=1 / rate) for name, rate in pairs]
    alone = jaxdm.reconstruct_mass([padded(e, 640) for e in signals], clean, cuts=cuts)
    events = [np.append(signal, flat(200)) for signal in signals]
    detectors = [noisy(name, 2 * rate, exposure=1 / rate) for name, rate in pairs]
    found = jaxdm.reconstruct_mass(events, detectors, cuts=cuts, subtract_background=True)
    assert found.best == pytest.approx(float(alone.best), rel=0.03)
    assert found.hi1 - found.lo1 > 1.1 * (alone.hi1 - alone.lo1)


def test_a_window_with_nothing_left_is_left_out(germanium, padded):
    events = padded(np.append(germanium.ideal_events(400, 0, 40)[0], flat(100)))
    found = jaxdm.reconstruct(events, noisy(rate=1.1), 100, subtract_background=True)
    assert found.valid[0] and not found.valid[-1] and np.isfinite(found.covariance).all()


@pytest.mark.parametrize("rate", [1.0, lambda energy: 1.0, {"named": RecoilSpectrum(1.0)}])
def test_every_kind_of_background_warns(rate):
    with pytest.warns(JaxdmWarning, match="of Ge76.*set subtract_background"):
        assert not checked_subtraction(None, [Detector("Si28"), noisy(rate=rate)])


def test_a_background_can_be_ignored_on_purpose_or_be_zero(energy, detector):
    with pytest.warns(JaxdmWarning, match="does not subtract"):
        warned = jaxdm.reconstruct(energy, noisy(), 100)
    ignored = jaxdm.reconstruct(energy, noisy(), 100, subtract_background=False)
    zero = [
        jaxdm.reconstruct(energy, noisy(rate=0), 100, subtract_background=x) for x in (None, True)
    ]
    for found in (warned, ignored, *zero):
        assert_allclose(found.f1, jaxdm.reconstruct(energy, detector, 100).f1, rtol=1e-5)


@pytest.mark.parametrize(
    ("rate", "choice", "cause"),
    [
        (None, True, "subtract_background.*Ge76 has none"),
        (1.0, "no", "True, False or None"),
        (6.0, True, "has 508 and expects 600 of background"),
    ],
)
def test_mistakes_are_named(energy, rate, choice, cause):
    detector, options = noisy(rate=rate), {"subtract_background": choice}
    for estimator in (jaxdm.reconstruct, jaxdm.moments):
        with pytest.raises(InputError, match=cause):
            estimator(energy, detector, 100, **options)
    with pytest.raises(InputError, match=cause):
        jaxdm.reconstruct_mass([energy, energy], [noisy("Si28"), detector], **options)
