"""Live periods, dates and the yearly modulation."""

import pathlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import chisquare

import jaxdm
from jaxdm import DataSet, Detector, Events, Flat, InputError, StandardHalo

LIVE = [("2020-04-01", "2020-08-01"), ("2021-11-15", "2022-01-01")]
DETECTOR = Detector("Ge76", 10, 40, exposure=1e6, resolution=0.5, background=1e-8, live=LIVE)
ALWAYS = DETECTOR._replaced(live=None)
TABLE = np.loadtxt(pathlib.Path(__file__).with_name("modulation.csv"), delimiter=",", skiprows=2)
DAMA_HALO = StandardHalo(220)


def dama():
    curves = {
        "quenching": {"Na": 0.3, "I": 0.09},
        "resolution": lambda e: 0.448 * e**0.5 + 0.0091 * e,
    }
    return Detector("NaI", 1, 16, **curves)


def stream(mean_u=-150.0, **date):
    return jaxdm.GalacticStream(mean_u, -100, 80, 30, **date)


@jax.jit
def on_days(days, energy):
    """The spectrum at each day's own energies, with no harmonics."""
    return jax.vmap(lambda d, e: jaxdm.expected_spectrum(e, ALWAYS, stream(date=d), 30))(
        days, energy
    )


@pytest.fixture(scope="module")
def through_live_time():
    """Events on each half day of the live time, in narrow bins of energy."""
    days = np.concatenate([np.arange(a + 0.25, b, 0.5) for a, b in DETECTOR.live])
    rates = on_days(days, np.tile(np.arange(10.125, 40, 0.25), (len(days), 1)))
    return days, np.asarray(rates, float) * 0.25 / len(days)


@pytest.mark.slow
def test_live_periods_average_the_rate(through_live_time):
    found = jaxdm.expected_events(DETECTOR, stream(), 30)
    assert_allclose(found, through_live_time[1].sum(), rtol=3e-4)


@pytest.mark.slow
def test_simulated_dates_follow_the_rate(through_live_time):
    days, expected = through_live_time
    events = jaxdm.simulate(jax.random.key(0), DETECTOR, stream(), 30, expected=200_000)
    dates, edges = np.asarray(events.date)[events.mask], np.append(days[::13] - 0.25, 1e5)
    seen = np.histogram2d(dates, events.to_numpy(), [edges, np.arange(10, 41, 2)])[0]
    mean = expected.reshape(len(edges) - 1, 13, 15, 8).sum(axis=(1, 3))
    assert chisquare(seen.ravel(), (mean * seen.sum() / mean.sum()).ravel()).pvalue > 0.01
    DataSet(events, DETECTOR)  # refuses a date outside the periods


@pytest.mark.slow
def test_the_likelihood_in_energy_and_time(through_live_time):
    events = jaxdm.simulate(jax.random.key(1), DETECTOR, stream(), 30, expected=200_000)
    energy, days = np.asarray(events.energy[:338]), np.asarray(events.date[:338])
    data = DataSet(Events(energy, date=days), DETECTOR)
    priors = {"mean_u": Flat(-200, -100), "mass": 30, "cross_section": 1e-45}
    posterior = jaxdm.Posterior(data, lambda mean_u: stream(mean_u), priors)
    rates = on_days(days, np.tile(energy[:, None], (1, 120)))[:, 0]
    expected = np.log(rates).sum() - through_live_time[1].sum() - np.log(100)
    assert posterior.log_posterior({"mean_u": -150.0}) == pytest.approx(expected, abs=0.1)


@pytest.mark.slow
def test_dates_measure_a_streams_velocity_as_forecast():
    detector = Detector("Ge76", 10, 40, live=("2020-01-01", "2021-01-01"))

    def model(mean_u, mean_v):
        return jaxdm.GalacticStream(mean_u, mean_v, 80, 30)

    truth, fixed = {"mean_u": -150, "mean_v": -100}, ["mass"]
    sigma = jaxdm.forecast(detector, model, truth, 30, fixed=fixed, expected=3000).sigma
    priors = {"mean_u": Flat(-400, 100), "mean_v": Flat(-300, 100)}
    study = jaxdm.Study(detector, stream(), 30, expected=3000, method="events")
    data = DataSet(study.events()[0], detector)
    best = jaxdm.Posterior(data, model, priors | {"mass": 30}).maximize()
    for name, value in truth.items():
        assert_allclose(best.sigma[name], sigma[name], rtol=0.15)
        assert abs(best.values[name] - value) < 3 * sigma[name]


def test_the_amplitudes_of_damas_set_up():
    detector = dama()
    for mass, column in zip((8, 10, 54, 70), TABLE[:, 2:].T, strict=True):
        found = jaxdm.modulation(TABLE[:, :2], detector, DAMA_HALO, mass, 1e-40)
        assert_allclose(found.amplitude, column, atol=0.03 * column.max())
    fastest = 1 + jaxdm.earth_speed(np.arange("2021", "2022", dtype="M8[D]"), 220).argmax()
    assert_allclose(found.peak_day[:2], [fastest + 182.6, fastest], atol=1)


@pytest.mark.slow
def test_the_gradient_of_an_amplitude(float64):
    def amplitude(u):
        return jaxdm.modulation(jnp.array([18.0]), Detector("Ge76"), stream(u), 30).amplitude[0]

    slope = (amplitude(-149.99) - amplitude(-150.01)) / 0.02
    assert_allclose(jax.grad(amplitude)(-150.0), slope, rtol=1e-5)


@pytest.fixture(scope="module")
def amplitude_fit():
    detector = dama()
    return lambda data: jaxdm.fit(DataSet(data, detector), DAMA_HALO, intervals="curvature")


@pytest.mark.slow
def test_a_fit_to_amplitudes_finds_their_wimp(amplitude_fit):
    fit = amplitude_fit(jaxdm.Amplitudes(TABLE[:, :2], TABLE[:, 4] / 10, np.full(15, 0.002)))
    assert fit.best == pytest.approx({"mass": 54, "cross_section": 1e-41}, rel=0.01, abs=0)
    assert fit.chi2 < 0.1 and fit.dof == 13
    assert jaxdm.plots.modulation(fit.spectra[0]).containers


@pytest.mark.slow
def test_dama_has_two_minima(amplitude_fit, shared_data):
    fit = amplitude_fit(jaxdm.read_amplitudes(shared_data / "dama" / "amplitudes.csv", quenching=1))
    (other,) = fit.other_peaks
    assert_allclose([fit.best["mass"], other["mass"]], [59.4, 8.77], rtol=0.03)
    assert_allclose([fit.chi2, other["chi2"]], [22.9, 55.0], atol=1.5)
    assert "the fit is poor" in str(fit) and "another peak" in str(fit)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: jaxdm.expected_events(DETECTOR, jaxdm.shifted_v0(220), 30), "has no direction"),
        (lambda: jaxdm.modulation(5.0, ALWAYS, StandardHalo(ve=232), 30), "fixed ve"),
        (lambda: jaxdm.expected_events(DETECTOR, stream(date="2020-01-01"), 30), "fixed date"),
        (lambda: DataSet(Events([12.0], date=["2020-05-01"]), ALWAYS), "live periods"),
        (lambda: DataSet(Events([12.0], date=["2020-09-01"]), DETECTOR), "first on 2020-09-01"),
        (lambda: Detector("Xe", live=[*LIVE, ("2020-07-01", "2020-09-01")]), "overlap"),
        (lambda: Detector("Xe", live=("2021-01-01", "2020-01-01")), "ends before"),
        (lambda: Detector("Xe", live="2021-01-01"), "pairs"),
        (lambda: DataSet(jaxdm.Amplitudes([10, 20], [1], [1]), ALWAYS), "no background"),
    ],
)
def test_mistakes_are_named(call, cause):
    with pytest.raises(InputError, match=cause):
        call()


@pytest.mark.parametrize(("mass", "bound"), [(50, 1e-4), (8, 3e-3)])
def test_the_harmonics_of_a_smooth_halo_in_a_natural_element(mass, bound):
    winter = Detector("Xe", 3, 40, resolution=0.5, live=(7280.0, 7280.1))
    found = jaxdm.expected_events(winter, StandardHalo(), mass)
    exact = jaxdm.expected_events(winter._replaced(live=None), StandardHalo(date=7280.05), mass)
    assert_allclose(found, exact, rtol=bound)
