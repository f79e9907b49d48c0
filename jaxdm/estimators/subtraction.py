"""A detector's expected background, to take from the sums over events."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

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


class Cells(eqx.Module):
    """`CELLS` of equal width in sqrt(Q), that is in speed, between two energies in keV."""

    start: Array
    step: Array

    def __init__(self, low: Scalar, high: Scalar):
        self.start = safe_sqrt(low)
        self.step = (jnp.sqrt(high) - self.start) / CELLS

    def position(self, energy: Scalar) -> Array:
        return jnp.clip((safe_sqrt(energy) - self.start) / self.step, 0, CELLS)

    def energy(self, position: Array) -> Array:
        return (self.start + self.step * position) ** 2


class Background(eqx.Module):
    """The expected `counts` of all of a detector's backgrounds, in `cells`."""

    cells: Cells
    counts: Array

    @property
    def energy(self) -> Array:
        """Where each cell's events are placed, which makes a sum of 1 / sqrt(Q) right at 0 keV."""
        return self.cells.energy(jnp.arange(CELLS) + 0.5)

    def below(self, cut: Scalar) -> Array:
        """Each cell's counts below an energy."""
        return self.counts * jnp.clip(self.cells.position(cut) - jnp.arange(CELLS), 0, 1)


@compiled
def expected_background(detector: Detector, high: Scalar) -> Background:
    """The background as it is recorded, from q_min up to `high` keV."""
    cells = Cells(detector.q_min, high)
    edges = jnp.clip(cells.energy(jnp.arange(CELLS + 1.0)), detector.q_min, high)
    bins = jnp.stack([edges[:-1], edges[1:]], axis=1)
    counts = background_response(detector).between(bins).backgrounds
    return Background(cells, counts.sum(axis=0))


def subtracting(choice: bool | None, detectors: Sequence[Detector]) -> bool:
    """Check `subtract_background`. None subtracts nothing, but warns of a background."""
    if choice is not None and not isinstance(choice, bool | np.bool_):
        raise InputError(f"subtract_background is True, False or None, not {choice!r}")
    if choice and (names := _names([d for d in detectors if d.background is None])):
        raise InputError(
            f"subtract_background (--subtract-background) needs a background, and {names} has "
            "none: give its rate (--background-rate), which may be 0"
        )
    if choice is None and (names := _names([*filter(_has_background, detectors)])):
        warn(
            f"the windowed method does not subtract the background of {names} unless asked, which "
            "biases speeds and the mass: set subtract_background (--subtract-background), or fit "
            "it with --method events"
        )
    return bool(choice)


def _names(detectors: Sequence[Detector]) -> str:
    return " and ".join(dict.fromkeys(detector.target.name for detector in detectors))


def _has_background(detector: Detector) -> bool:
    """A rate of 0 is how to say that there is none."""
    parts = [part for each in detector._backgrounds.values() for part in terms(each)]
    return not all(isinstance(part, float) and part == 0 for part in parts)


def checked_background(events: Events, detector: Detector, high: Scalar) -> Background:
    """The background up to `high` keV, unless it leaves too few of these events."""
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
