import pytest

from jaxdm import Binning, Detector, Flat, Study, shifted_v0


@pytest.fixture(scope="session")
def study():
    """The paper's set-up at 100 GeV with our defaults. Variations of it share its compiled code."""
    priors = {"v0": Flat(160, 300)}
    return Study(
        Detector("Ge76"),
        shifted_v0(220),
        100,
        shifted_v0,
        priors,
        expected=500,
        binning=Binning(5, 10, 3),
    )
