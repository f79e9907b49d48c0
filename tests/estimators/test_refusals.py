"""Where the windowed estimators would be wrong they refuse, and where they are poor they warn."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxdm
from jaxdm import Binning, Detector, InputError, JaxdmWarning, reconstruct

ESTIMATORS = {
    "points": lambda events, detector: reconstruct(events, detector, 100),
    "moments": lambda events, detector: jaxdm.moments(events, detector, 100),
    "mass": lambda events, detector: jaxdm.reconstruct_mass(
        [events, events], [detector, Detector("Ne20")]
    ),
}


@pytest.fixture(params=ESTIMATORS)
def estimator(request):
    return ESTIMATORS[request.param]


@pytest.mark.parametrize("count", [0, 1, 9])
def test_too_few_events(estimator, energy, detector, count):
    with pytest.raises(InputError, match=f"too few events: {count} in range.*event-level"):
        estimator(energy[:count], detector)


@pytest.mark.filterwarnings("ignore:the windowed method's intervals may be")
def test_ten_events_are_enough(energy, padded, detector):
    assert reconstruct(padded(energy[:10]), detector, 100).status == jaxdm.Status.CONVERGED


def test_a_compound_of_unlike_nuclei(estimator, energy):
    with pytest.raises(InputError, match=r"nuclei of CaWO4 differ.*event-level"):
        estimator(energy, Detector("CaWO4", q_max=30))


def test_a_range_that_reaches_the_zero_of_xenons_form_factor(estimator, energy):
    with pytest.raises(InputError, match=r"form factor of Xe vanishes at 89 keV.*below 53 keV"):
        estimator(energy, Detector("Xe", q_max=100))


@pytest.mark.filterwarnings("ignore:the windowed method's intervals may be")
def test_a_range_near_that_zero_warns_and_the_advised_one_does_not(energy, padded):
    with pytest.warns(JaxdmWarning, match="form factor of Xe is tiny") as caught:
        reconstruct(padded(energy[energy < 70]), Detector("Xe", q_max=70), 100)
    advised = float(str(caught[0].message).split("below ")[1].split()[0])
    points = reconstruct(padded(energy[energy < advised]), Detector("Xe", q_max=advised), 100)
    assert np.isfinite(points.f1).all()


def test_a_resolution_of_most_of_the_first_bin(estimator, energy):
    with pytest.raises(InputError, match=r"resolution \(6 keV\).*first bin \(10 keV\)"):
        estimator(energy, Detector("Ge76", resolution=6))


def test_a_resolution_warns_from_a_tenth_of_the_first_bin(energy):
    reconstruct(energy, Detector("Ge76", resolution=0.9), 100)
    with pytest.warns(JaxdmWarning, match=r"resolution \(1.1 keV\) is comparable"):
        reconstruct(energy, Detector("Ge76", resolution=1.1), 100)


def test_an_efficiency_that_vanishes_in_the_range(estimator, energy):
    with pytest.raises(InputError, match="efficiency is all but zero"):
        estimator(energy, Detector("Ge76", efficiency=vanishing))


def vanishing(energy):
    return jnp.where(energy < 5, 0.0, 0.9)


@pytest.mark.parametrize("name", ["points", "moments"])
def test_events_that_start_far_above_the_stated_threshold(energy, padded, detector, name):
    with pytest.warns(JaxdmWarning, match="too far above the stated threshold of 0 keV"):
        ESTIMATORS[name](padded(energy[energy > 3]), detector)


@pytest.mark.filterwarnings("ignore:the windowed method's intervals may be")
def test_a_true_threshold_raises_no_false_alarm(germanium, padded, detector):
    for energy, mask in zip(*germanium.random_events(6, 100, 60, 120), strict=True):
        reconstruct(padded(energy[mask]), detector, 100)


@pytest.mark.parametrize(
    ("wimp_mass", "binning", "range_end"),
    [(100, Binning(5, 21), "100"), (25, Binning(5, 11), "52")],
)
def test_bins_that_do_not_fit(energy, detector, wimp_mass, binning, range_end):
    with pytest.raises(InputError, match=f"do not fit the range 0 to {range_end}"):
        reconstruct(energy, detector, wimp_mass, binning)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"bins": 1}, "at least 2"),
        ({"bins": 4.5}, "whole number"),
        ({"bins": 201}, "too many"),
        ({"bins": 3, "window": 4}, "does not fit"),
        ({"window": 0}, "at least 1"),
        ({"first_bin": 0}, "positive"),
    ],
)
def test_impossible_binnings(arguments, message):
    with pytest.raises(InputError, match=message):
        Binning(**arguments)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"wimp_mass": -1}, "WIMP mass must be positive"),
        ({"wimp_mass": np.nan}, "WIMP mass must be positive"),
        ({"wimp_mass": 3, "detector": Detector("Ge76", 5)}, "under q_min = 5 keV"),
        ({"detector": "Ge76"}, r"instance of jaxdm\.Detector"),
        ({"binning": 5}, r"instance of jaxdm\.Binning"),
        ({"v_max": 0}, "v_max must be positive"),
        ({"events": np.ones((2, 20))}, "1-D"),
    ],
)
def test_bad_arguments_to_reconstruct(energy, detector, changes, message):
    with pytest.raises(InputError, match=message):
        reconstruct(**{"events": energy, "detector": detector, "wimp_mass": 100} | changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"orders": [-2]}, "at least -1"),
        ({"orders": [0.5]}, "whole number"),
        ({"first_bin": 101}, "does not fit"),
        ({"first_bin": 1e-4}, "too few events in the first bin"),
    ],
)
def test_bad_arguments_to_moments(energy, detector, changes, message):
    with pytest.raises(InputError, match=message):
        jaxdm.moments(energy, detector, 100, **changes)


@pytest.mark.parametrize(
    ("targets", "lists", "cuts", "message"),
    [
        (["Ge76", "Ge76"], 2, "follow", "too alike"),
        (["Ge76", "Ge70"], 2, "follow", "Ge76 and Ge70 are too alike"),
        (["Ge76"], 1, "follow", "two detectors, not 1"),
        (["Si28", "Ge76"], 3, "follow", "list of two"),
        (["Si28", "Ge76"], 2, "papr", "did you mean 'paper'"),
    ],
)
def test_bad_arguments_to_the_mass(energy, targets, lists, cuts, message):
    with pytest.raises(InputError, match=message):
        jaxdm.reconstruct_mass([energy] * lists, [Detector(name) for name in targets], cuts=cuts)


def test_a_spectrum_cannot_be_inverted_in_a_compound():
    with pytest.raises(InputError, match="nuclei of CaWO4 differ"):
        jaxdm.f1_from_spectrum(200, jnp.exp, Detector("CaWO4", q_max=30), 100)
