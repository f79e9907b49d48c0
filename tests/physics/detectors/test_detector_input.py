"""What detectors and predictions refuse or warn of."""

import jax
import numpy as np
import pytest

import jaxdm

HALO = jaxdm.SimpleMaxwellian(220)
DETECTOR = jaxdm.Detector("Ge76")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"q_min": -1}, "q_min"),
        ({"q_min": 100}, "must be below q_max"),
        ({"exposure": 0}, "exposure"),
        ({"form_factor": "Helm"}, "did you mean 'helm'"),
        ({"efficiency": 80}, "between 0 and 1"),
        ({"efficiency": []}, "empty list"),
        ({"efficiency": np.ones(3)}, "jaxdm.Curve"),
        ({"efficiency": {"Xe": 0.5}}, "unknown element"),
        ({"efficiency": lambda q: q}, "between 0 and 1"),
        ({"efficiency": lambda q: np.exp(-q)}, "jax.numpy"),
        ({"true_efficiency": jaxdm.Curve([0, 100], [0, 2])}, "between 0 and 1"),
        ({"resolution": -1}, "resolution"),
        ({"resolution": [1, 2]}, "not a list"),
        ({"resolution": {"Ge": 1}}, "per element"),
        ({"background": [1, -1]}, "background"),
    ],
)
def test_bad_detectors(arguments, words):
    with pytest.raises(jaxdm.InputError, match=words) as caught:
        jaxdm.Detector("Ge76", **arguments)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(("name", "taken"), [("efficiency", "zero"), ("resolution", "constant")])
def test_a_table_that_stops_short_is_reported(name, taken):
    with pytest.warns(jaxdm.JaxdmWarning, match=f"from 0 to 50 keV and is taken as {taken}"):
        jaxdm.Detector("Ge76", **{name: jaxdm.Curve([0, 50], [1, 1])})


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("Ge76", HALO, 100), "jaxdm.Detector"),
        ((DETECTOR, jaxdm.StandardHalo, 100), "the class StandardHalo"),
        ((DETECTOR, HALO, 0), "WIMP mass"),
        ((DETECTOR, HALO, [10, 100]), "jax.vmap"),
        ((DETECTOR, HALO, 100, -1e-45), "cross section"),
        ((DETECTOR, HALO, 100, 1.0), "in cm"),
    ],
)
def test_bad_predictions(arguments, words):
    with pytest.raises(jaxdm.InputError, match=words):
        jaxdm.expected_events(*arguments)


def test_a_cross_section_cannot_underflow_silently_under_jit():
    with pytest.raises(jaxdm.InputError, match="underflows in float32"):
        jax.jit(lambda sigma: jaxdm.expected_events(DETECTOR, HALO, 100, sigma))(1e-45)
