"""Rate tables for signals that are known beforehand, whose cells lie where those signals do.

A rate table computes the recoil spectrum in cells, which are intervals of true energy. Its response
is the matrix from those cells to what the detector records. A signal is a halo with a WIMP.

A spectrum can be a sliver above the threshold, or a narrow line. Cells that span only the energies
which the kinematics allow resolve it all the same, so these tables need no check of their accuracy.

A `Span` is the true energies that a detector can record, and a `Window` is the part of them that a
signal can fill. There is one of each for every channel, which is a part of the target that is
measured in one way: one element, or all of them for the `element` None.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree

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

_CELLS = 1024  # of true energy, for a halo of the usual detail
_SPEED_MARGIN = 1.015  # on the highest speed, since a sum over cells rounds off a halo's end
_NARROWEST_RATIO = 1.05  # of a window's ends, that float32 can still cut into fine cells
_SPARE_CELLS = 8  # beyond each end of a window, for a line that is widened to several cells


class Window(NamedTuple):
    """The true recoil energies, in keV, that one or several signals can have inside a span.

    Attributes:
        low, high: the ends of these energies. They are infinity and zero if the window is empty.
        first_end: the lowest endpoint among the signals that start at the span's low end, as
            elastic ones do. It is infinite if no signal starts there.
    """

    low: Array
    high: Array
    first_end: Array

    def union(self) -> "Window":
        """Merge windows that are stacked in arrays into one that holds them all."""
        return Window(self.low.min(), self.high.max(), self.first_end.min())


def fine_table(detector: Detector, signal: Signal, modulated: bool = False) -> RateTable:
    """Make a table with many cells, all laid over this signal, for predictions of it alone.

    If `modulated`, the table gives the amplitudes of the yearly modulation in place of mean rates.
    """
    # A halo whose class asks for more intervals of speed than the default has narrower features.
    halo_detail = max(signal.halo.cells // Halo.cells, 1)
    accuracy = Accuracy(cells=_CELLS * halo_detail)
    if signal.splitting is not None:
        detector = with_own_cells(detector)
    elements = channels(detector)
    spans = [true_span(detector, element) for element in elements]
    windows = [
        union_under_vmap(signal_window(detector, element, span, signal, modulated))
        for element, span in zip(elements, spans, strict=True)
    ]
    response = zoomed_response(detector, spans, windows, accuracy.cells)
    return make_table(response, accuracy, modulated)


def background_response(detector: Detector) -> Response:
    """Make a response with many cells over the whole span, for the backgrounds alone."""
    grids = tuple(true_grid(true_span(detector, element), _CELLS) for element in channels(detector))
    return make_response(detector, grids)


def with_own_cells(detector: Detector) -> Detector:
    """Return an equivalent detector whose tables have a separate energy grid for each element.

    Inelastic scattering needs that, since the elements' recoils can then lie far apart.
    """
    if len(detector.target.elements) == 1:
        return detector
    # An empty mapping is a factor of 1 for every element, but makes the curve one per element.
    per_element = Combined((detector.true_efficiency, {}), summed=False)
    return detector._replaced(true_efficiency=per_element)


def highest_speed(detector: Detector, signal: Signal, modulated: bool = False) -> Float[Array, ""]:
    """Return the WIMPs' highest speed in the laboratory, in km/s.

    It is the maximum over the year if `modulated`, or else over the detector's live periods. With
    neither, it is that of the halo as it is given.
    """
    days = sample_days(detector, MANY_DAYS, modulated)
    if days is None:
        return jnp.asarray(signal.halo._effective_v_max)
    return jax.vmap(lambda day: jnp.asarray(signal.on(day).halo._effective_v_max))(days.days).max()


def signal_window(
    detector: Detector, element: str | None, span: Span, signal: Signal, modulated: bool = False
) -> Window:
    """Find the energies in a channel's span that the kinematics allow. They have no derivative."""
    nuclei = [nucleus for nucleus in detector.target.nuclei if element in (None, nucleus.element)]
    if signal.interaction is not None:
        nuclei = [nucleus for nucleus in nuclei if signal.interaction._scatters_on(nucleus)]
    masses = np.array([nucleus.mass for nucleus in nuclei])
    speed = _SPEED_MARGIN * highest_speed(detector, signal, modulated)
    # The ends for each nucleus, first by the kinematics and then within the span.
    lows = kinematics.lowest_energy(speed, signal.mass, masses, signal.splitting)
    highs = kinematics.endpoint(speed, signal.mass, masses, signal.splitting)
    lows = jax.lax.stop_gradient(jnp.maximum(lows, span.low))
    highs = jax.lax.stop_gradient(jnp.minimum(highs, span.high))
    is_in_span = lows < highs
    low = lows.min(where=is_in_span, initial=jnp.inf)
    high = highs.max(where=is_in_span, initial=0.0)
    return Window(low, high, first_end=jnp.where(low <= span.low, high, jnp.inf))


@jax.custom_batching.custom_vmap
def union_under_vmap(window: Window) -> Window:
    """Return the window itself or, under `vmap`, the union of those of the whole batch.

    All the signals of a batch then share one table, instead of each making its own.
    """
    return window


@union_under_vmap.def_vmap
def _shared_under_vmap(
    _batch_size: int, are_batched: PyTree, windows: Window
) -> tuple[Window, Window]:
    """Be the batching rule of `union_under_vmap`, which JAX calls with the stacked `windows`.

    `are_batched` has a window of flags for that function's one argument. The rule returns the
    union, and flags which say that none of its fields is batched.
    """
    # The call of `union_under_vmap` lets an outer `vmap` merge its batch too.
    return union_under_vmap(windows.union()), jax.tree.map(lambda _: False, are_batched[0])


def narrowed(span: Span, window: Window) -> Span:
    """Cut the span down to the window, or leave it whole if the window is empty.

    The high end is raised to at least `_NARROWEST_RATIO` times the low one.
    """
    is_empty = window.high <= window.low
    high = jnp.maximum(window.high, _NARROWEST_RATIO * window.low)
    return span._replace(
        low=jnp.where(is_empty, span.low, window.low), high=jnp.where(is_empty, span.high, high)
    )


def zoomed_response(
    detector: Detector, spans: list[Span], windows: list[Window], cells: int
) -> Response:
    """Make a response with so many cells over each channel's window.

    Backgrounds of nuclear recoils, which the window does not confine, get as many cells again over
    the channel's whole span.
    """
    grids = tuple(
        _zoomed_grid(span, window, cells) for span, window in zip(spans, windows, strict=True)
    )
    wide_grids = tuple(true_grid(span, cells) for span in spans)
    return make_response(detector, grids, wide_grids)


def _zoomed_grid(span: Span, window: Window, cells: int) -> Grid:
    """Cut the window's true energies into so many `cells`, which widen geometrically.

    The grid has a margin of about `_SPARE_CELLS` at each end, where the span has room for it. An
    empty window gets the whole span. If the window holds several signals and one ends before the
    others, at `first_end`, the cells at the low end are made fine enough for that one too.
    """
    filled = narrowed(span, window)
    # The cells widen geometrically, so a few spare ones are a factor on each end. A low end of zero
    # counts as four decades below the high one.
    ratio_of_ends = filled.high / jnp.maximum(filled.low, 1e-4 * filled.high)
    spare_factor = ratio_of_ends ** (_SPARE_CELLS / cells)
    low = jnp.maximum(filled.low / spare_factor, span.low)
    high = jnp.clip(span.high, filled.high, filled.high * spare_factor)
    shortest_signal = jnp.maximum(window.first_end, _NARROWEST_RATIO * low) - low
    # For a signal that ends before the others do, the cells narrow as far as its first quarter.
    even_within = jnp.where(window.first_end < window.high, shortest_signal / 4, jnp.inf)
    return true_grid(filled._replace(low=low, high=high), cells, even_within=even_within)
