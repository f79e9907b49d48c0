"""What a data set's table predicts for its events, at given values of the parameters."""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.backend.tracing import is_traced
from jaxdm.inference.likelihoods.detector_model import DetectorModel
from jaxdm.inference.likelihoods.scaling import RateComponents
from jaxdm.inference.parameters.space import ParameterSpace, Values
from jaxdm.physics.detectors.detector import Detector
from jaxdm.physics.detectors.grid import FocusedGrid
from jaxdm.physics.detectors.readout import Span, true_span
from jaxdm.physics.detectors.response import channels, true_grid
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

_CELLS = 128
_USUAL_SPEED = 500.0  # km/s, for where the spectrum of the lightest WIMP ends
_CORNERS = 64


class RateModel(eqx.Module):
    """An instrument's table, read at energies or in bins.

    The `rows` and the `whole` range are read once, unless free parameters change the detector.
    """

    detector_model: DetectorModel
    table: RateTable
    whole: Readings | None
    places: Places | None = None
    rows: Readings | None = None

    @property
    def moves(self) -> bool:
        return self.whole is None

    @property
    def size(self) -> int:
        """How many rows it reads."""
        return 0 if self.places is None else self.places.size

    def reading(self, places: Places) -> "RateModel":
        """The same for these rows."""
        rows = None if self.moves else places.read(self.table)
        return RateModel(self.detector_model, self.table, self.whole, places, rows)

    def held_at(self, values: Values) -> "RateModel":
        """The same with the detector of these values."""
        if not self.moves:
            return self
        detector = self.detector_model.at(values)
        if len(self.table.response.grids) > len(channels(detector)):
            detector = with_own_cells(detector)
        response = dataclasses.replace(self.table.response, detector=detector)
        table = self.table.with_response(response)
        held = RateModel(self.detector_model, table, table.total())
        return held if self.places is None else held.reading(self.places)


def predict(
    rate_models: Sequence[RateModel], signal: Signal, values: Values, rough: bool = False
) -> list[RateComponents]:
    held: list[Any] = [each.held_at(values) for each in rate_models]
    tables = [(each.table, (each.rows, each.whole)) for each in held]
    signals = read_out(tables, signal, rough)
    return [
        RateComponents(
            jnp.concatenate(parts), jnp.hstack([each.rows.backgrounds for each in readings])
        )
        for parts, (_, readings) in zip(signals, tables, strict=True)
    ]


def default_cells(detector_model: DetectorModel, halo: Halo) -> int:
    """Twice the least for over two decades of smeared energies, and more for a detailed halo."""
    detector = detector_model.detector
    ends = detector.q_min, detector.q_max
    is_smeared = detector.resolution is not None or detector._own_bins is not None
    is_wide = is_smeared and (is_traced(ends) or ends[1] > 100 * ends[0])
    return _CELLS * (2 if is_wide else 1) * max(halo.cells // 64, 1)


def make_rate_model(
    detector_model: DetectorModel,
    space: ParameterSpace,
    accuracy: Accuracy,
    windows: Sequence[Window] | None = None,
) -> RateModel:
    """With cells that serve everywhere in the priors' ranges, or in the channels' `windows`."""
    space = space.unmixed
    moving = np.flatnonzero(space.axes_of(detector_model.shaping)).tolist()
    lowest = space.values(jnp.zeros(space.size))
    detector = detector_model.detector if moving else detector_model.at(space.fixed)
    if windows is not None or detector_model.focus is not None:
        detector = _to_follow_signal(detector_model, detector)

    def span_of(element: str | None) -> Span:
        if not moving:
            return true_span(detector, element)
        corners = corners_of(space.size, moving)
        spans = jax.vmap(lambda u: true_span(detector_model.at(space.values(u)), element))(corners)
        return Span(spans.low.min(), spans.high.max(), spans.threshold.min())

    def softest_endpoint(element: str | None) -> Array:
        heaviest = isotopes(detector.target, element)[1].max()
        return kinematics.endpoint(_USUAL_SPEED, lowest["mass"], heaviest)

    spans = {element: span_of(element) for element in channels(detector)}
    if windows is None:
        grids = [true_grid(spans[e], accuracy.cells, softest_endpoint(e)) for e in spans]
        if detector_model.focus is not None:
            parts = map(narrowed, spans.values(), detector_model.focus)
            grids = [
                FocusedGrid.of(grid, part.low, part.high)
                for grid, part in zip(grids, parts, strict=True)
            ]
        response = make_response(detector, tuple(grids))
    else:
        response = zoomed_response(detector, [*spans.values()], [*windows], accuracy.cells)
    table = make_table(response, accuracy, detector_model.modulated)
    if windows is None and not space.has_free_halo:
        table = table.keeping(space.halo(space.fixed))
    return RateModel(detector_model, table, None if moving else table.total())


def signal_windows(
    detector_model: DetectorModel, space: ParameterSpace, points: Array
) -> tuple[Window, ...]:
    """For each channel, the recoil energies that are possible at any of these `points`."""

    def window_at(element: str | None, u: Array) -> Window:
        values = space.values(u)
        detector = detector_model.at(values)
        signal = detector_model.interaction_model.signal(space.halo(values), values)
        span = true_span(detector, element)
        return signal_window(detector, element, span, signal, detector_model.modulated)

    def union(element: str | None) -> Window:
        return jax.vmap(functools.partial(window_at, element))(points).union()

    return tuple(map(union, channels(_to_follow_signal(detector_model, detector_model.detector))))


def _to_follow_signal(detector_model: DetectorModel, detector: Detector) -> Detector:
    """The detector with the channels that it needs if their cells are to lie on the signal."""
    return with_own_cells(detector) if detector_model.interaction_model.is_inelastic else detector


def corners_of(dimensions: int, moving: list[int]) -> np.ndarray:
    """The centre of the unit cube, and its corners along some axes, or a sample of them."""
    if 2 ** len(moving) <= _CORNERS:
        ends = np.array(list(itertools.product((0.0, 1.0), repeat=len(moving))))
    else:
        ends = np.random.default_rng(0).integers(2, size=(_CORNERS, len(moving)))
    points = np.full((len(ends) + 1, dimensions), 0.5)
    points[1:, moving] = ends
    return points
