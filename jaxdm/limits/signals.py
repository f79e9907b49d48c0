"""What each mass gives in narrow bins, and how the uncertain parameters change that."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.compiling import compiled
from jaxdm.errors import InputError, warn
from jaxdm.inference.likelihoods.design import Design, make_design
from jaxdm.inference.likelihoods.instruments import EFFICIENCY_SCALE, Instrument
from jaxdm.inference.likelihoods.predictions import Predictor, make_predictor, predict
from jaxdm.inference.likelihoods.scaling import nominal_key
from jaxdm.inference.likelihoods.scattering import make_scattering
from jaxdm.inference.parameters.models import Model, with_default_priors
from jaxdm.inference.parameters.priors import CustomPrior, LogFlat, Prior, Priors
from jaxdm.inference.parameters.space import Space
from jaxdm.numerics import vectorized
from jaxdm.physics.detectors.detector import Detector
from jaxdm.physics.detectors.grid import Grid
from jaxdm.physics.detectors.readout import Span
from jaxdm.physics.detectors.response import channels, true_grid
from jaxdm.physics.places import InBins
from jaxdm.physics.spectrum import signal_reach
from jaxdm.physics.units import ZEPTOBARN
from jaxdm.physics.zoom import Window, shared, signal_window
from jaxdm.tracing import Numbers, Scalar, is_traced
from jaxdm.user_code.formulas import as_formulas

_CELLS, _BINS = 512, 512
_LEAST_SHARE = 1 / 8  # of a table's cells, for a mass's spectrum to count as resolved
_MOST_IN_A_BIN = 0.4  # of a signal, for that bin to cost a limit no more than a few percent
_FAINTEST_BACKGROUND = 0.01  # events in that bin, which weaken a 90% limit by 4%


def limit_design(
    detectors: Sequence[Any],
    halo: Model,
    lightest: Scalar,
    priors: Priors | None,
    density: Scalar,
    interaction: Any,
    cells: int | None,
) -> Design:
    """The signal is at one zeptobarn, or at the interaction's own strength."""
    given = with_default_priors(halo, priors)
    for name, prior in given.items():
        if name in ("mass", "cross_section", "strength") and (
            name != "strength" or isinstance(prior, Prior)
        ):
            raise InputError(
                f"a limit scans the mass and bounds the rate: leave out the prior for {name}"
            )
        if isinstance(prior, LogFlat | CustomPrior):
            raise InputError(f"a limit takes a flat or a Gaussian prior for {name}")
    scattering, own = make_scattering(interaction, given), {"mass": lightest, "density": density}
    if not scattering.has_strength:
        own["cross_section"] = ZEPTOBARN
    elif "strength" in scattering.names:
        own["strength"] = scattering.strength
    options: Any = {"cells": cells or _CELLS, "need_free": False, "interaction": interaction}
    return as_formulas(make_design(detectors, halo, own | given, **options).for_unchecked_use())


def shaping_names(design: Design) -> list[str]:
    """The free parameters that do more than multiply the signal or one background."""
    plain = [
        n for i in design.instruments for n in (*i.backgrounds, *i.scale_names(EFFICIENCY_SCALE))
    ]
    return [name for name in design.space.names if name not in plain]


def nominal(space: Space) -> tuple[Array, Array]:
    """On the unit cube: a prior's centre, and its sigma or a quarter of its range."""
    is_gaussian = space.widths > 0
    centre = jnp.where(is_gaussian, jnp.clip(space.centres, 0, 1), 0.5)
    return centre, jnp.where(is_gaussian, jnp.minimum(space.widths, 0.5), 0.25)


class Signals(NamedTuple):
    """For each data set, with its `bins` as pairs of edges: the expected events in them.

    `signal` runs over variants, masses and bins, and `backgrounds` over variants, backgrounds and
    bins; `totals` are the backgrounds' nominal events in the whole range. The first variant is the
    nominal one. Each of the `shaping_names` adds one a step up, and then each one a step down.
    `cell_shares` says how much of the tables each mass's recoils span, at least.
    """

    bins: list[Numbers]
    signal: list[Numbers]
    backgrounds: list[Numbers]
    totals: list[Numbers]
    cell_shares: Numbers


def resolved_signals(design: Design, bins: Sequence[Numbers], masses: np.ndarray) -> Signals:
    """`make_signals` on the host. Masses whose recoils span few cells get tables of their own."""
    signals = jax.tree.map(np.array, make_signals(design, bins, masses))
    waiting = [np.flatnonzero(signals.cell_shares < _LEAST_SHARE)]
    while waiting:
        if not len(group := waiting.pop()):
            continue
        # The list keeps its length, so that nothing is compiled again.
        finer = jax.device_get(make_signals(design, bins, np.resize(masses[group], len(masses))))
        for signal, better in zip(signals.signal, finer.signal, strict=True):
            signal[:, group] = better[:, : len(group)]
        narrow = group[finer.cell_shares[: len(group)] < _LEAST_SHARE]
        if len(group) > 1:
            waiting += np.array_split(narrow[np.argsort(masses[narrow])], 2)
    return signals


def _largest_background(design: Design, signals: Signals) -> np.ndarray:
    """The background events in all the bins, with each free one at the top of its prior."""
    space, by_data_set = design.space, []
    for instrument, variants, totals in zip(
        design.instruments, signals.backgrounds, signals.totals, strict=True
    ):
        rows = np.array(variants[0], float)
        for i, name in enumerate(instrument.backgrounds):
            if name in space.names and totals[i] > 0:
                rows[i] *= float(space.axis(name).value(1.0)) / float(totals[i])
        by_data_set.append(rows.sum(axis=0))
    return np.hstack(by_data_set)


def report_narrow_signals(
    design: Design, signals: Signals, has_own_bins: Sequence[bool], masses: Numbers
) -> None:
    """Warn if the narrow bins are too wide to tell a mass's signal from a background."""
    if is_traced((signals, masses)):
        return
    signal = np.hstack([np.asarray(variants[0], float) for variants in signals.signal])
    is_given = [
        has_bins or instrument.detector._own_bins is not None
        for has_bins, instrument in zip(has_own_bins, design.instruments, strict=True)
    ]
    is_ours = ~np.repeat(is_given, [len(bins) for bins in signals.bins])
    is_crowded = signal > _MOST_IN_A_BIN * signal.sum(axis=1, keepdims=True)
    has_background = _largest_background(design, signals) > _FAINTEST_BACKGROUND
    is_narrow = (is_crowded & is_ours & has_background).any(axis=1)
    if is_narrow.any():
        listed = ", ".join(f"{mass:.3g}" for mass in np.ravel(masses)[is_narrow])
        warn(
            f"the limit at {listed} GeV may be too weak, since that signal lies in a few of the "
            f"{_BINS} bins that span the range: narrow the range of energies"
        )


def _windows(
    instrument: Instrument, space: Space, u: Array, masses: Array, element: str | None, span: Span
) -> Window:
    """Each mass's window at the point `u` of the priors."""

    def of_mass(mass: Array) -> Window:
        values = space.values(u) | {"mass": mass}
        signal = instrument.scattering.signal(space.halo(values), values)
        return signal_window(instrument.detector, element, span, signal)

    return jax.vmap(of_mass)(masses)


def _common_window(
    instrument: Instrument,
    space: Space,
    variants: Array,
    masses: Array,
    element: str | None,
    span: Span,
) -> Window:
    windows = jax.vmap(lambda u: _windows(instrument, space, u, masses, element, span))(variants)
    return shared(windows.union())


def _cell_shares(predictor: Predictor, space: Space, u: Array, masses: Array) -> Array:
    """The least share of a channel's cells that each mass's recoils span, if it has any there."""
    shares = []
    response = predictor.table.response
    for element, grid in zip(channels(response.detector), response.grids, strict=True):
        span = Span(grid.edges[0], grid.edges[-1], grid.edges[0])
        low, high, _ = _windows(predictor.instrument, space, u, masses, element, span)
        even = true_grid(span, grid.cells)  # cells that crowd below the threshold resolve nothing
        cells = even.position(high) - even.position(jnp.minimum(low, high))
        shares.append(jnp.where(low < high, cells / grid.cells, 1.0))
    return jnp.stack(shares).min(axis=0)


def _narrow_bins(detector: Detector) -> Numbers:
    """Pairs of edges over the whole range."""
    if detector._own_bins is not None:
        return detector._own_bins
    low, high = detector.q_min, detector.q_max
    edges = Grid.between(low, high, 1e-4 * high, _BINS).edges.at[-1].set(high)
    return jnp.stack([edges[:-1], edges[1:]], axis=1)


@compiled
def make_signals(design: Design, bins: Sequence[Array | None], masses: Array) -> Signals:
    """A data set with no `bins` of its own gets narrow ones. The cells span all the recoils."""
    space, (centre, step) = design.space, nominal(design.space)
    moves = np.eye(len(space.names))[[space.names.index(n) for n in shaping_names(design)]]
    variants = centre[None] + np.vstack([np.zeros(len(space.names)), moves, -moves]) * step[None]
    predictors, all_places = [], []
    for instrument, accuracy, own in zip(design.instruments, design.accuracies, bins, strict=True):
        places = _narrow_bins(instrument.detector) if own is None else own
        window = functools.partial(_common_window, instrument, space, variants, masses)
        zoomed = make_predictor(instrument, space, accuracy, window)
        predictors.append(zoomed.reading(InBins(places)))
        all_places.append(places)

    def variant(u: Array) -> tuple[list[Array], list[Array]]:
        values = space.values(u)
        held = [each.held_at(values) for each in predictors]
        halo = space.halo(values)._for_unchecked_use()

        def of_mass(mass: Array) -> list[Array]:
            at, rows = values | {"mass": mass}, []
            signal = held[0].instrument.scattering.signal(halo, at)
            for each, found in zip(held, predict(held, signal, at), strict=True):
                detector = each.table.detector
                reach = signal_reach(detector, signal)
                size = each.instrument.scaling.efficiency(space.fixed) * (reach > detector.q_min)
                rows.append(size * found.signal[:-1])
            return rows

        readings: Any = [(each.rows, each.whole) for each in held]
        backgrounds = [jnp.hstack([part.rows.backgrounds for part in each]) for each in readings]
        return vectorized(of_mass, masses, 16), backgrounds

    signal, backgrounds = jax.lax.map(variant, variants)
    pairs = zip(design.instruments, backgrounds, strict=True)
    totals = []
    for i, (instrument, rows) in enumerate(pairs):
        in_range = rows[0, :, -1]
        for j, name in enumerate(instrument.backgrounds):
            if name not in space.fixed and name not in space.names:
                continue
            # Its parameter counts the nominal events or, in every variant, the recorded ones.
            stated = space.fixed.get(nominal_key(name))
            counted = rows[:, j, -1:] if stated is None else stated
            total = space.fixed.get(name, in_range[j] if stated is None else stated)
            rows = rows.at[:, j].multiply(total / jnp.maximum(counted, 1e-30))
            in_range = in_range.at[j].set(total)
        backgrounds[i] = rows
        totals.append(in_range)
    return Signals(
        all_places,
        signal,
        [rows[..., :-1] for rows in backgrounds],
        totals,
        jnp.stack([_cell_shares(each, space, centre, masses) for each in predictors]).min(axis=0),
    )
