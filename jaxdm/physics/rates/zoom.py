"""Tables for signals that are known beforehand, whose cells lie where those signals do.

A spectrum can be a sliver above the threshold, or a narrow line. Cells that span only the energies
which the kinematics allow resolve it all the same, so these tables need no check.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.physics.detectors.curves import Combined
from jaxdm.physics.detectors.detector import Detector
from jaxdm.physics.detectors.grid import Grid
from jaxdm.physics.detectors.readout import Span, true_span
from jaxdm.physics.detectors.response import Response, channels, true_grid
from jaxdm.physics.detectors.responses import make_response
from jaxdm.physics.halos.halo import Halo
from jaxdm.physics.interactions import kinematics
from jaxdm.physics.rates.accuracy import MANY_DAYS, Accuracy
from jaxdm.physics.rates.recoils import Signal
from jaxdm.physics.rates.table import RateTable, make_table, sample_days

_CELLS = 1024
_MARGIN = 1.015  # on the highest speed, since a sum over cells rounds off a halo's end
_NARROWEST = 1.05  # the ratio of a window's ends that float32 can still cut into fine cells
_SPARE_CELLS = 8  # beyond each end of a window, for a line that is widened to several cells


class Window(NamedTuple):
    """The lowest and the highest recoil energy in keV that a signal can have in a span.

    If it has none there, they are infinity and zero. A window may hold several signals. Of those
    that start at the threshold, as elastic ones do, the shortest ends at `first_end`. That is
    infinite if none starts there.
    """

    low: Array
    high: Array
    first_end: Array

    def union(self) -> "Window":
        """One window for an array of them."""
        return Window(self.low.min(), self.high.max(), self.first_end.min())


def highest_speed(detector: Detector, signal: Signal, modulated: bool = False) -> Array:
    """In km/s, on any day that counts."""
    days = sample_days(detector, MANY_DAYS, modulated)
    if days is None:
        return jnp.asarray(signal.halo._reach)
    return jax.vmap(lambda day: jnp.asarray(signal.on(day).halo._reach))(days.days).max()


def signal_window(
    detector: Detector, element: str | None, span: Span, signal: Signal, modulated: bool = False
) -> Window:
    """That of one `element`, or of all for None. It has no derivative."""
    nuclei = [nucleus for nucleus in detector.target.nuclei if element in (None, nucleus.element)]
    if signal.interaction is not None:
        nuclei = [*filter(signal.interaction._sees, nuclei)]
    masses = np.array([nucleus.mass for nucleus in nuclei])
    speed = _MARGIN * highest_speed(detector, signal, modulated)
    low = kinematics.lowest_energy(speed, signal.mass, masses, signal.splitting)
    high = kinematics.endpoint(speed, signal.mass, masses, signal.splitting)
    low, high = jax.lax.stop_gradient((jnp.maximum(low, span.low), jnp.minimum(high, span.high)))
    is_seen = low < high
    low, high = low.min(where=is_seen, initial=jnp.inf), high.max(where=is_seen, initial=0.0)
    return Window(low, high, jnp.where(low <= span.low, high, jnp.inf))


def narrowed(span: Span, window: Window) -> Span:
    """The part of the span in the window, or all of it if the window is empty."""
    is_empty = window.high <= window.low
    high = jnp.maximum(window.high, _NARROWEST * window.low)
    return span._replace(
        low=jnp.where(is_empty, span.low, window.low), high=jnp.where(is_empty, span.high, high)
    )


@jax.custom_batching.custom_vmap
def shared(window: Window) -> Window:
    """The window itself. Under `vmap` it holds those of all the signals, which share one table."""
    return window


@shared.def_vmap
def _union(_size: int, batched: Any, window: Window) -> tuple[Window, Window]:
    return shared(window.union()), jax.tree.map(lambda _: False, batched[0])


def zoomed_response(
    detector: Detector, spans: list[Span], windows: list[Window], cells: int
) -> Response:
    """With a span and a window for each channel. Backgrounds of recoils keep the whole span."""
    grids = tuple(_zoomed_grid(*pair, cells) for pair in zip(spans, windows, strict=True))
    return make_response(detector, grids, tuple(true_grid(span, cells) for span in spans))


def _zoomed_grid(span: Span, window: Window, cells: int) -> Grid:
    """Cells over the window, which crowd at the threshold if one of its spectra ends early."""
    part = narrowed(span, window)
    ratio = part.high / jnp.maximum(part.low, 1e-4 * part.high)
    spare = ratio ** (_SPARE_CELLS / cells)
    low = jnp.maximum(part.low / spare, span.low)
    high = jnp.clip(span.high, part.high, part.high * spare)
    shortest = jnp.maximum(window.first_end, _NARROWEST * low) - low
    even_within = jnp.where(window.first_end < window.high, shortest / 4, jnp.inf)
    return true_grid(part._replace(low=low, high=high), cells, even_within=even_within)


def with_own_cells(detector: Detector) -> Detector:
    """With a channel for each element, whose inelastic recoils can lie far apart."""
    if len(detector.target.elements) == 1:
        return detector
    per_element = Combined((detector.true_efficiency, {}), summed=False)
    return detector._replaced(true_efficiency=per_element)


def fine_table(detector: Detector, signal: Signal, modulated: bool = False) -> RateTable:
    """The table for single predictions of this signal."""
    accuracy = Accuracy(_CELLS * max(signal.halo.cells // Halo.cells, 1))
    if signal.splitting is not None:
        detector = with_own_cells(detector)
    elements = channels(detector)
    spans = [true_span(detector, element) for element in elements]
    windows = [
        shared(signal_window(detector, element, span, signal, modulated))
        for element, span in zip(elements, spans, strict=True)
    ]
    return make_table(
        zoomed_response(detector, spans, windows, accuracy.cells), accuracy, modulated
    )


def background_response(detector: Detector) -> Response:
    """The response for single predictions of the backgrounds alone."""
    spans = (true_span(detector, element) for element in channels(detector))
    return make_response(detector, tuple(true_grid(span, _CELLS) for span in spans))
