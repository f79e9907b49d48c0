"""The rates that one data set's detector predicts at its events, for any halo and WIMP.

A detector's table holds its response, integrated once over cells of true recoil energy. There is a
set of cells for each channel, which is a set of elements that are measured alike. A row is one
place at which the table is read: an event, a group of events, or a bin. `make_rate_model` lays out
the cells and makes the table, `RateModel.reading` adds the rows, and `predict` gives their rates.

A channel is named by its `element`, or by None if it is the detector's only one. Its span is the
range of true energies that the detector can record, and a window is the part of that in which some
signal lies. In the unit cube, each free number runs from 0 to 1 across the range of its prior.
"""

import dataclasses
import functools
import itertools
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxdm.backend.tracing import is_traced
from jaxdm.backend.types import AnyArray, Scalar
from jaxdm.inference.likelihoods.detector_model import DetectorModel
from jaxdm.inference.likelihoods.scaling import RateComponents
from jaxdm.inference.parameters.space import ParameterSpace, Values
from jaxdm.physics.detectors.detector import Detector
from jaxdm.physics.detectors.grid import FocusedGrid
from jaxdm.physics.detectors.readout import Span, true_span
from jaxdm.physics.detectors.response import Response, channels, true_grid
from jaxdm.physics.detectors.responses import make_response
from jaxdm.physics.halos.halo import Halo
from jaxdm.physics.interactions import kinematics
from jaxdm.physics.nuclei.targets import isotopes
from jaxdm.physics.rates.accuracy import Accuracy
from jaxdm.physics.rates.places import Places
from jaxdm.physics.rates.recoils import Signal
from jaxdm.physics.rates.table import RateTable, Readings, make_table, read_out
from jaxdm.physics.rates.zoom import (
    Window,
    narrowed,
    signal_window,
    with_own_cells,
    zoomed_response,
)

_USUAL_CELLS = 128  # of a table
_HALO_CELLS = 64  # of speed: a halo with n times as many gets a table with n times the cells
_WIDE_RANGE = 100  # the ratio of a range's ends beyond which smeared energies need more cells
_USUAL_SPEED = 500.0  # km/s, to estimate where the spectrum of the lightest WIMP ends
_MOST_CORNERS = 64  # of the unit cube, at which a changing detector is tried


class RateModel(eqx.Module):
    """A detector's table, prepared to give the rates in one data set's rows.

    What a row takes from each cell is computed once, unless free parameters change the detector.
    In that case `whole` and `rows` are None, and `held_at` computes them for each set of values.

    Attributes:
        detector_model: how the detector depends on the parameters.
        table: the detector's table.
        whole: the table, read for the events in the detector's whole range.
        places: the measured energies or the bins of the rows, or None before there are any.
        rows: the table, read at those places.
    """

    detector_model: DetectorModel
    table: RateTable
    whole: Readings | None
    places: Places | None = None
    rows: Readings | None = None

    @property
    def detector_varies(self) -> bool:
        """Whether free parameters change the detector, and so its table."""
        return self.whole is None

    @property
    def size(self) -> int:
        """The number of rows."""
        return 0 if self.places is None else self.places.size

    def reading(self, places: Places) -> "RateModel":
        """Give a copy whose rows are at these `places`."""
        rows = None if self.detector_varies else places.read(self.table)
        return RateModel(self.detector_model, self.table, self.whole, places, rows)

    def held_at(self, values: Values) -> "RateModel":
        """Give a copy whose detector is fixed at these values. The cells stay where they are."""
        if not self.detector_varies:
            return self
        detector = self.detector_model.at(values)
        # The table may have been given a channel for each element, which the detector must match.
        has_cells_per_element = len(self.table.response.grids) > len(channels(detector))
        if has_cells_per_element:
            detector = with_own_cells(detector)
        response = dataclasses.replace(self.table.response, detector=detector)
        table = self.table.with_response(response)
        held = RateModel(self.detector_model, table, whole=table.total())
        return held if self.places is None else held.reading(self.places)


def predict(
    rate_models: Sequence[RateModel], signal: Signal, values: Values, merge_isotopes: bool = False
) -> list[RateComponents]:
    """Give each model's signal and backgrounds in its rows and in its whole range.

    The models share one evaluation of the halo. `values` set any detector that varies. If
    `merge_isotopes`, all isotopes of an element are given the same v_min, which is quicker.
    """
    tables = []
    for rate_model in rate_models:
        held = rate_model.held_at(values)
        assert held.rows is not None and held.whole is not None
        tables.append((held.table, (held.rows, held.whole)))
    signals = read_out(tables, signal, merge_isotopes)
    # Each component lists its rate in every row, and then its events in the whole range.
    return [
        RateComponents(
            signal=jnp.concatenate(signal_parts),
            backgrounds=jnp.hstack([reading.rows.backgrounds for reading in readings]),
        )
        for signal_parts, (_, readings) in zip(signals, tables, strict=True)
    ]


def default_cells(detector_model: DetectorModel, halo: Halo) -> int:
    """Choose the number of cells with which a detector's table starts.

    The usual 128 are doubled if the detector has a resolution or bins of its own, and its range
    spans over two decades or is traced and so unknown. A halo with over 64 cells of speed
    multiplies the number by `halo.cells // 64`.
    """
    detector = detector_model.detector
    low, high = detector.q_min, detector.q_max
    is_smeared = detector.resolution is not None or detector._own_bins is not None
    cells = _USUAL_CELLS
    if is_smeared and (is_traced((low, high)) or high > _WIDE_RANGE * low):
        cells *= 2
    return cells * max(halo.cells // _HALO_CELLS, 1)


def make_rate_model(
    detector_model: DetectorModel,
    space: ParameterSpace,
    accuracy: Accuracy,
    windows: Sequence[Window] | None = None,
) -> RateModel:
    """Make a detector's table, as a model that has no rows yet.

    The cells serve everywhere in the priors' ranges. With `windows`, which are a range of recoil
    energies for each channel, the signal's cells cover only those.
    """
    space = space.unmixed  # without the priors' correlations, so that each axis is one number's
    # The axes of the free parameters that change the detector's response.
    varying_axes = np.flatnonzero(space.axes_of(detector_model.shaping)).tolist()
    lowest_values = space.values(jnp.zeros(space.size))
    detector = detector_model.detector if varying_axes else detector_model.at(space.fixed)
    if windows is not None or detector_model.focus is not None:
        detector = _with_channels_for_signal(detector_model, detector)

    spans = {}  # the true energies that can be measured in the range, for each channel
    for element in channels(detector):
        if varying_axes:
            spans[element] = _widest_span(detector_model, space, varying_axes, element)
        else:
            spans[element] = true_span(detector, element)
    if windows is None:
        response = _response_over_spans(
            detector, spans, accuracy.cells, lowest_values["mass"], detector_model.focus
        )
    else:
        response = zoomed_response(detector, list(spans.values()), list(windows), accuracy.cells)

    table = make_table(response, accuracy, detector_model.modulated)
    if windows is None and not space.has_free_halo:  # do any integrals over directions only once
        table = table.with_fixed_halo(space.halo(space.fixed))
    return RateModel(detector_model, table, whole=None if varying_axes else table.total())


def _widest_span(
    detector_model: DetectorModel,
    space: ParameterSpace,
    varying_axes: list[int],
    element: str | None,
) -> Span:
    """Give the true energies that a varying detector can measure at any corner of its priors.

    Cells over this span need not move during a fit. The corners are those of the unit cube along
    the `varying_axes`, whose parameters change the detector. The span's `threshold`, the lowest
    true energy that is recorded without the help of the resolution, is the least among them.
    """
    corners = corners_of(space.size, varying_axes)
    spans = jax.vmap(lambda u: true_span(detector_model.at(space.values(u)), element))(corners)
    return Span(spans.low.min(), spans.high.max(), spans.threshold.min())


def _response_over_spans(
    detector: Detector,
    spans: dict[str | None, Span],
    cells: int,
    lightest_mass: Scalar,
    focus: Sequence[Window] | None,
) -> Response:
    """Give the detector's response on cells that cover each channel's whole span.

    The cells narrow towards low energies far enough to resolve the spectrum of the lightest WIMP,
    whose mass is in GeV. A `focus` gives, for each channel, a range of recoil energies in which the
    signal is expected. The cells are then denser there.
    """
    grids = []
    for element, span in spans.items():
        heaviest_nucleus = isotopes(detector.target, element)[1].max()  # its mass
        softest_endpoint = kinematics.endpoint(_USUAL_SPEED, lightest_mass, heaviest_nucleus)
        grids.append(true_grid(span, cells, softest_endpoint))
    if focus is not None:
        for channel, (span, window) in enumerate(zip(spans.values(), focus, strict=True)):
            crowded = narrowed(span, window)
            grids[channel] = FocusedGrid.of(grids[channel], crowded.low, crowded.high)
    return make_response(detector, tuple(grids))


def signal_windows(
    detector_model: DetectorModel, space: ParameterSpace, points: Float[AnyArray, "points axes"]
) -> tuple[Window, ...]:
    """Give, for each channel, the recoil energies that the signal has at any of these `points`.

    The points lie in the unit cube of the `space`.
    """

    def window_at(element: str | None, u: AnyArray) -> Window:
        """Give the recoil energies that the signal has in one channel, at one point."""
        values = space.values(u)
        detector = detector_model.at(values)
        signal = detector_model.interaction_model.signal(space.halo(values), values)
        span = true_span(detector, element)
        return signal_window(detector, element, span, signal, detector_model.modulated)

    elements = channels(_with_channels_for_signal(detector_model, detector_model.detector))
    return tuple(
        jax.vmap(functools.partial(window_at, element))(points).union() for element in elements
    )


def _with_channels_for_signal(detector_model: DetectorModel, detector: Detector) -> Detector:
    """Return the detector, or for inelastic scattering a copy with a channel for each element.

    Inelastic recoils lie at other energies in each element, so cells that follow the signal cannot
    be shared among the elements.
    """
    if detector_model.interaction_model.is_inelastic:
        return with_own_cells(detector)
    return detector


def corners_of(dimensions: int, moving: list[int]) -> Float[np.ndarray, "points axes"]:
    """Give the centre of the unit cube, and then its corners along the `moving` axes.

    The other axes stay in the middle. If there are too many corners, a fixed sample is taken.
    """
    if 2 ** len(moving) <= _MOST_CORNERS:
        ends = np.array(list(itertools.product((0.0, 1.0), repeat=len(moving))))
    else:
        ends = np.random.default_rng(0).integers(2, size=(_MOST_CORNERS, len(moving)))
    points = np.full((len(ends) + 1, dimensions), 0.5)
    points[1:, moving] = ends
    return points
