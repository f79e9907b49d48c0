"""Which response each kind of detector has."""

from jaxdm.physics.detectors.binned import BinnedDetector
from jaxdm.physics.detectors.detector import Detector
from jaxdm.physics.detectors.gaussian import GaussianResponse
from jaxdm.physics.detectors.grid import Grid
from jaxdm.physics.detectors.matrix import MatrixResponse
from jaxdm.physics.detectors.response import Response


def make_response(
    detector: Detector, grids: tuple[Grid, ...], wide_grids: tuple[Grid, ...] | None = None
) -> Response:
    if isinstance(detector, BinnedDetector):
        return MatrixResponse(detector, grids, wide_grids)
    return GaussianResponse(detector, grids, wide_grids)
