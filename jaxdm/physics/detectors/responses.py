"""Choosing a detector's kind of `Response`, which maps recoil spectra to what it records."""

from jaxdm.physics.detectors.binned import BinnedDetector
from jaxdm.physics.detectors.detector import Detector
from jaxdm.physics.detectors.gaussian import GaussianResponse
from jaxdm.physics.detectors.grid import Grid
from jaxdm.physics.detectors.matrix import MatrixResponse
from jaxdm.physics.detectors.response import Response


def make_response(
    detector: Detector, grids: tuple[Grid, ...], wide_grids: tuple[Grid, ...] | None = None
) -> Response:
    """Make the response that suits a detector.

    Args:
        detector: a `BinnedDetector`, or a `Detector` that measures energies.
        grids: the cells (intervals) of true energy in which recoil spectra are computed. There is
            one grid for the whole target, or one for each element if they are measured differently.
        wide_grids: cells over all the energies that can be recorded, for backgrounds of nuclear
            recoils. They are needed only if the `grids` span just the energies of one signal.
    """
    if isinstance(detector, BinnedDetector):
        return MatrixResponse(detector, grids, wide_grids)
    return GaussianResponse(detector, grids, wide_grids)
