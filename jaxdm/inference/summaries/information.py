"""The Fisher information in one detector's events, from which `forecast` gets its errors.

With lambda the expected spectrum of signal and background in events per keV, Q the measured
energy, and a and b two of the free numbers:

    F[a, b] = integral of (d lambda / d a) (d lambda / d b) / lambda dQ

For a detector with bins of its own it is a sum over those. Any other detector that has live periods
is taken to record dates, and its F is averaged over the live time.
"""

import math
from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxdm.backend.numerics import gauss_legendre
from jaxdm.backend.small_matrices import dot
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

LOG_SIGMA = "log_cross_section"
"""The name of the cross section's logarithm, which a forecast has as its parameter."""

# The integral over energy.
_PANELS = 128  # at the spectrum's features, and at least as many again over the whole range
_NODES_PER_PANEL = 3
_SURVEYED = 1024  # steps of energy in which features are looked for
_FAINTEST = 1e-9  # of the spectrum's highest value; fainter places do not count

_DAYS = 36  # at which the live time is sampled


def information(
    detector_model: DetectorModel, space: ParameterSpace, shapes: Mapping[str, tuple[int, ...]]
) -> Float[Array, "numbers numbers"]:
    """Give one detector's Fisher matrix.

    Args:
        detector_model: the detector, with the parameters that change it.
        space: has the true value of every parameter among its fixed ones.
        shapes: the shape of each free parameter, in the order of the matrix. The name `LOG_SIGMA`
            stands for the natural logarithm of the cross section.
    """
    truth, detector = space.fixed, detector_model.at(space.fixed)
    interaction_model = detector_model.interaction_model
    true_signal = interaction_model.signal(space.halo(truth), truth)
    # The table is the detector's response on a fine grid of true recoil energies.
    table = fine_table(detector, true_signal)
    if detector._own_bins is None:
        table = table.timeless()  # with no mean over dates, as `fisher_on` sets the day itself
        energies, weights = _energy_quadrature(table, detector, true_signal)
        places: Places = AtEnergies(energies)
    else:
        places, weights = InBins(detector._own_bins), jnp.ones(len(detector._own_bins))
    # The response for the total count can be made once, unless free parameters change the detector.
    has_free_response = any(name in shapes for name in detector_model.shaping)
    count_row = None if has_free_response else table.total()
    rate_model = RateModel(detector_model, table, count_row).reading(places)
    free_numbers = sum(math.prod(shape) for shape in shapes.values())

    def spectrum_twice(offsets: Array, day: Array | None) -> tuple[Array, Array]:
        """Give lambda at the truth plus `offsets`: once to differentiate, and once to keep.

        `offsets` has an entry for each free number. The halo is that seen on this `day`, if any.
        """
        offset_of = unflattened(offsets, shapes)
        values = {
            name: value + offset_of[name] if name in offset_of else value
            for name, value in truth.items()
        }
        values["cross_section"] *= jnp.exp(offset_of.get(LOG_SIGMA, 0.0))
        # A forecast does not check its accuracy, so the halo's integrals are made extra fine.
        halo = space.halo(values)._for_unchecked_use()
        if day is not None:
            halo = halo._on_day(day)
        (rates,) = predict([rate_model], interaction_model.signal(halo, values), values)
        spectrum = rates.total([detector_model.scaling], values)[:-1]  # the last is the count
        return spectrum, spectrum

    def fisher_on(day: Array | None) -> Array:
        """Give F for the spectrum on one `day` or, for None, with no regard to dates."""
        slopes, spectrum = jax.jacfwd(spectrum_twice, has_aux=True)(jnp.zeros(free_numbers), day)
        is_counted = spectrum > _FAINTEST * spectrum.max()
        log_slopes = slopes / jnp.where(is_counted, spectrum, jnp.inf)[:, None]
        return dot(log_slopes.T * (weights * spectrum)[None], log_slopes)

    if detector.live is None or detector._own_bins is not None:  # no dates are recorded
        return fisher_on(day=None)
    days = SampleDays.over(detector.live, _DAYS)
    return dot(jax.vmap(fisher_on, out_axes=-1)(days.days), days.mean_weights(detector.live))


def _energy_quadrature(
    table: RateTable, detector: Detector, signal: Signal
) -> tuple[Float[Array, "nodes"], Float[Array, "nodes"]]:
    """Give nodes and weights in keV for an integral over the detector's measured range.

    They are Gauss-Legendre's, in panels that crowd where the signal or a background has features.
    """
    survey_edges = energy_grid(detector, signal, _SURVEYED)
    readings = table.at((survey_edges[1:] + survey_edges[:-1]) / 2)
    # The signal at the centres of the survey's steps: one table, read at one set of energies.
    ((of_signal,),) = read_out([(table, [readings])], signal)
    spectra = jnp.vstack([of_signal, readings.rows.backgrounds])
    feature_edges = at_features(survey_edges, spectra, _PANELS)
    regular_edges = energy_grid(detector, signal, max(signal.halo.cells, _PANELS))
    edges = jnp.sort(jnp.append(regular_edges, feature_edges))
    starts, widths = edges[:-1, None], jnp.diff(edges)[:, None]
    nodes, weights = gauss_legendre(_NODES_PER_PANEL)
    return (starts + widths * nodes[None]).ravel(), (widths * weights[None]).ravel()
