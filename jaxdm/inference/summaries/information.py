"""The Fisher information in one detector's events."""

import math
from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jax import Array

from jaxdm.backend.numerics import dot, gauss_legendre
from jaxdm.inference.likelihoods.detector_model import DetectorModel
from jaxdm.inference.likelihoods.rate_model import RateModel, predict
from jaxdm.inference.parameters.space import ParameterSpace
from jaxdm.physics.detectors.detector import Detector
from jaxdm.physics.rates.features import at_features
from jaxdm.physics.rates.places import AtEnergies, InBins, Places
from jaxdm.physics.rates.recoils import Signal
from jaxdm.physics.rates.spectrum import energy_grid
from jaxdm.physics.rates.table import RateTable, read_out
from jaxdm.physics.rates.zoom import fine_table
from jaxdm.physics.time.seasons import SampleDays
from jaxdm.quantities.labels import unflattened

_PANELS, _NODES_PER_PANEL, _DAYS = 128, 3, 36
_SURVEYED = 1024  # cells of energy in which features are looked for
LOG_SIGMA = "log_cross_section"


def information(
    detector_model: DetectorModel, space: ParameterSpace, shapes: Mapping[str, tuple[int, ...]]
) -> Array:
    """The sum over energy, or bins, and live time of (d rate / d a) (d rate / d b) / rate."""
    truth, detector = space.fixed, detector_model.at(space.fixed)
    signal = detector_model.interaction_model.signal(space.halo(truth), truth)
    moves = set(detector_model.shaping) & set(shapes)
    table = fine_table(detector, signal)
    if detector._own_bins is None:
        table = table.timeless()
        energy, weights = _measured_nodes(table, detector, signal)
        places: Places = AtEnergies(energy)
    else:
        places, weights = InBins(detector._own_bins), jnp.ones(len(detector._own_bins))
    rate_model = RateModel(detector_model, table, None if moves else table.total()).reading(places)

    size = sum(map(math.prod, shapes.values()))

    def rate(steps: Array, day: Array | None) -> tuple[Array, Array]:
        step = unflattened(steps, shapes)
        values = {
            name: value + step[name] if name in step else value for name, value in truth.items()
        }
        values["cross_section"] *= jnp.exp(step.get(LOG_SIGMA, 0.0))
        halo = space.halo(values)._for_unchecked_use()
        then = detector_model.interaction_model.signal(
            halo if day is None else halo._on(day), values
        )
        (prediction,) = predict([rate_model], then, values)
        return (prediction.total([detector_model.scaling], values)[:-1],) * 2

    def on(day: Array | None) -> Array:
        slopes, density = jax.jacfwd(rate, has_aux=True)(jnp.zeros(size), day)
        counted = density > 1e-9 * density.max()
        scores = slopes / jnp.where(counted, density, jnp.inf)[:, None]
        return dot(scores.T * (weights * density)[None], scores)

    if detector.live is None or detector._own_bins is not None:  # no dates are recorded
        return on(None)
    days = SampleDays.over(detector.live, _DAYS)
    return dot(jax.vmap(on, out_axes=-1)(days.days), days.mean_weights(detector.live))


def _measured_nodes(table: RateTable, detector: Detector, signal: Signal) -> tuple[Array, Array]:
    """Nodes and weights over the measured range, in panels that follow the spectrum's features."""
    fine = energy_grid(detector, signal, _SURVEYED)
    readings = table.at((fine[1:] + fine[:-1]) / 2)
    ((of_signal,),) = read_out([(table, [readings])], signal)
    on_features = at_features(fine, jnp.vstack([of_signal, readings.rows.backgrounds]), _PANELS)
    everywhere = energy_grid(detector, signal, max(signal.halo.cells, _PANELS))
    edges = jnp.sort(jnp.append(everywhere, on_features))
    starts, widths = edges[:-1, None], jnp.diff(edges)[:, None]
    places, weights = gauss_legendre(_NODES_PER_PANEL)
    return (starts + widths * places[None]).ravel(), (widths * weights[None]).ravel()
