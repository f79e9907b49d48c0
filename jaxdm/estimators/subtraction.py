"""A detector's expected background, in the form in which the estimators subtract it.

The estimates of the speed distribution f1, of its moments and of the WIMP mass are made of sums
over events. To remove a background, each sum is lowered by what the background is expected to add
to it. For that, the background is counted in many narrow cells of energy, and each cell acts as so
many events at its centre.
"""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdm.backend.compiling import compiled
from jaxdm.backend.numerics import safe_sqrt
from jaxdm.backend.tracing import is_traced
from jaxdm.backend.types import Scalar
from jaxdm.errors import InputError, warn
from jaxdm.estimators.weights import FEWEST_EVENTS
from jaxdm.events.events import Events
from jaxdm.events.lists import within
from jaxdm.physics.detectors.backgrounds import terms
from jaxdm.physics.detectors.detector import Detector
from jaxdm.physics.rates.zoom import background_response

CELLS = 512
"""The number of cells into which a range of recoil energy is cut."""


class SpeedCells(eqx.Module):
    """A range of recoil energy Q, cut into `CELLS` cells of equal width in sqrt(Q), so in speed.

    It is made from the range's ends in keV. A position counts cells from the lower end, and may be
    fractional: 0.5 is the first cell's centre.

    Attributes:
        start, step: the lower end and each cell's width, in sqrt(keV).
    """

    start: Array
    step: Array

    def __init__(self, low: Scalar, high: Scalar):
        self.start = safe_sqrt(low)
        self.step = (jnp.sqrt(high) - self.start) / CELLS

    def position(self, energy: Scalar) -> Float[Array, "..."]:
        """The position of an energy in keV, clipped to the range."""
        return jnp.clip((safe_sqrt(energy) - self.start) / self.step, 0, CELLS)

    def energy(self, position: Float[Array, "*places"]) -> Float[Array, "*places"]:
        """The energy in keV at a position."""
        return (self.start + self.step * position) ** 2


class ExpectedBackground(eqx.Module):
    """The events that all of a detector's backgrounds are expected to give in each cell."""

    cells: SpeedCells
    counts: Float[Array, "cells"]

    @property
    def energy(self) -> Float[Array, "cells"]:
        """The energy in keV at which each cell's events are placed.

        It is the centre in sqrt(Q), which makes a sum of 1 / sqrt(Q) right even from 0 keV on.
        """
        return self.cells.energy(jnp.arange(CELLS) + 0.5)

    def below(self, cut: Scalar) -> Float[Array, "cells"]:
        """Each cell's expected events below `cut` keV. The cell with the cut counts in part."""
        return self.counts * jnp.clip(self.cells.position(cut) - jnp.arange(CELLS), 0, 1)


@compiled
def expected_background(detector: Detector, high: Scalar) -> ExpectedBackground:
    """The background that the detector records in its exposure, from q_min up to `high` keV."""
    cells = SpeedCells(detector.q_min, high)
    edges = jnp.clip(cells.energy(jnp.arange(CELLS + 1.0)), detector.q_min, high)
    edge_pairs = jnp.stack([edges[:-1], edges[1:]], axis=1)
    counts_by_background = background_response(detector).between(edge_pairs).backgrounds
    return ExpectedBackground(cells, counts_by_background.sum(axis=0))


def checked_background(events: Events, detector: Detector, high: Scalar) -> ExpectedBackground:
    """Give `expected_background`, or raise if subtracting it leaves too few of these events.

    Only the events from q_min to `high` keV count. Nothing is checked while JAX is tracing.
    """
    background = expected_background(detector, high)
    if not is_traced((events, background)):
        seen = int(np.sum(within(events.energy, events.mask, detector.q_min, high)))
        expected = float(np.sum(background.counts))
        if not seen - expected >= FEWEST_EVENTS - 0.5:
            raise InputError(
                f"too few events: {detector.target.name} has {seen} and expects {expected:.4g} of "
                "background; check its exposure and background rate, or use --method events"
            )
    return background


def checked_subtraction(choice: bool | None, detectors: Sequence[Detector]) -> bool:
    """Check the user's `choice` of `subtract_background`, and say whether to subtract.

    True needs a background in every detector. False and None subtract nothing, and None warns if a
    detector has a background.
    """
    if choice is None:
        with_background = [detector for detector in detectors if _has_background(detector)]
        if names := _target_names(with_background):
            warn(
                f"the windowed method does not subtract the background of {names} unless asked, "
                "which biases speeds and the mass: set subtract_background "
                "(--subtract-background), or fit it with --method events"
            )
        return False
    if not isinstance(choice, bool | np.bool_):
        raise InputError(f"subtract_background is True, False or None, not {choice!r}")
    if not choice:
        return False
    if names := _target_names([detector for detector in detectors if detector.background is None]):
        raise InputError(
            f"subtract_background (--subtract-background) needs a background, and {names} has "
            "none: give its rate (--background-rate), which may be 0"
        )
    return True


def _target_names(detectors: Sequence[Detector]) -> str:
    """The distinct targets for a message, as in "Si28 and Ge76"; empty for no detectors."""
    return " and ".join(dict.fromkeys(detector.target.name for detector in detectors))


def _has_background(detector: Detector) -> bool:
    """Whether the detector has a background other than a rate of 0, which says that it has none."""
    parts = [part for background in detector._backgrounds.values() for part in terms(background)]
    return not all(isinstance(part, float) and part == 0 for part in parts)
