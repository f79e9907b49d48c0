"""How well a best fit describes its data: chi^2, its p-value, and the spectra to draw.

For reconstructed values of f1(v), the "points" of the windowed method, chi^2 is that of their
likelihood. For other data it is the sum of the squared residuals, in sigma, that each kind of
observation finds from its `FitPrediction`, which is what the fit predicts for it.

A data set's "rows" are the places at which its likelihood needs a prediction: its events, or its
bins. A "block" is one data set, or several like ones whose arrays are stacked along a first axis,
and its `RateModel` gives the rates in its rows. `u` is a point of the unit cube, where each free
number's prior range is mapped onto [0, 1].
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxdm.backend.compiling import compiled
from jaxdm.backend.numerics import TINY
from jaxdm.errors import InputError
from jaxdm.estimators.points import Points
from jaxdm.events.observation import FitPrediction, Observation
from jaxdm.events.terms import Term
from jaxdm.inference.likelihoods.event_level import EventLikelihood
from jaxdm.inference.likelihoods.joint import Block, JointLikelihood
from jaxdm.inference.likelihoods.log_posterior import LogPosterior
from jaxdm.inference.likelihoods.rate_model import RateModel
from jaxdm.inference.likelihoods.scaling import RateComponents
from jaxdm.inference.likelihoods.windowed import PULL, WindowLikelihood
from jaxdm.inference.parameters.space import ParameterSpace, Values
from jaxdm.inference.search.optimize import Optimum
from jaxdm.physics.detectors.detector import Detector
from jaxdm.physics.rates.places import AtEnergies, InBins, Places
from jaxdm.physics.rates.recoils import Signal
from jaxdm.physics.rates.spectrum import energy_grid
from jaxdm.physics.rates.spectrum_result import Spectrum
from jaxdm.physics.rates.table import on_sample_days

_STEPS_TO_DRAW = 512  # of energy, in the curve of a fitted spectrum


@dataclasses.dataclass(frozen=True)
class Quality:
    """The fields of a `Fit` that say how well it describes the data.

    Attributes:
        chi2, dof: chi^2 and its degrees of freedom.
        points, range_weight: for a fit of points, those points and their normalization Z. They
            estimate f1 / Z, where Z is the integral of the mean inverse speed eta over the speeds
            that the events cover, or 1 if the fit's normalization is "none".
        spectra: for any other fit, each data set's fitted spectrum beside its data.
    """

    chi2: float
    dof: int
    points: Points | None = None
    range_weight: float = 1.0
    spectra: list[Spectrum] = dataclasses.field(default_factory=list)

    @property
    def p_value(self) -> float | None:
        """The chance of a larger chi^2, or None if there are no degrees of freedom."""
        return chi2_tail(self.chi2, self.dof) if self.dof else None


def quality_at(
    posterior: LogPosterior, peak: Optimum, observations: Sequence[Observation]
) -> Quality:
    """Judge how well the model at a `peak` describes the data. Points have no `observations`."""
    likelihood, u = posterior.likelihood, peak.u
    fitted_numbers = _fitted_numbers(posterior.space, peak)
    if isinstance(likelihood, WindowLikelihood):
        chi2, range_weight = _chi2_and_range_weight(posterior, u)
        valid_points = int(np.sum(likelihood.points.valid))
        return Quality(
            chi2=float(chi2),
            dof=max(valid_points - fitted_numbers, 0),
            points=jax.device_get(likelihood.points),
            range_weight=float(range_weight),
        )

    all_residuals, spectra = [], []
    for observation, data_set in zip(observations, _fitted_data_sets(posterior, u), strict=True):
        residuals, spectrum = observation._residuals(data_set.detector, data_set.prediction)
        all_residuals.append(residuals)
        spectra.append(spectrum)
    residuals = np.concatenate(all_residuals)
    return Quality(
        float(residuals @ residuals), dof=max(len(residuals) - fitted_numbers, 0), spectra=spectra
    )


def _fitted_numbers(space: ParameterSpace, peak: Optimum) -> int:
    """Count the degrees of freedom that a fit takes from the data: one for each free number.

    PULL, the nuisance parameter for the error of a reconstructed mass, costs none, since its prior
    is a measurement. A halo with arrays may have many numbers that the data hardly move from their
    Gaussian priors. Each of those costs only:

        1 - posterior variance / prior variance
    """
    costs = np.array([name != PULL for name in space.names], float)
    if space.halo_arrays:
        is_held = space.axes_of(space.halo_names) & (space.precisions > 0)
        narrowing = np.diagonal(peak.covariance) * space.precisions
        # A variance that a failed fit left undefined costs a whole degree.
        costs[is_held] = np.clip(1 - np.nan_to_num(narrowing[is_held]), 0, 1)
    return round(costs.sum())


def chi2_tail(chi2: float, dof: int) -> float:
    """Give the chance of a larger chi^2 with so many degrees of freedom.

    With x = chi2 / 2, it is a finite sum over k in steps of one, up to dof / 2 - 1:

        even dof:  p = sum of x^k exp(-x) / Gamma(k + 1)                   from k = 0
        odd dof:   p = sum of x^k exp(-x) / Gamma(k + 1) + erfc(sqrt(x))   from k = 1/2
    """
    x, is_odd = max(chi2, 1e-300) / 2, dof % 2 == 1
    first_power = 0.5 if is_odd else 0.0
    powers = (first_power + step for step in range(dof // 2))
    total = sum(math.exp(k * math.log(x) - x - math.lgamma(k + 1)) for k in powers)
    remainder = math.erfc(math.sqrt(x)) if is_odd else 0.0
    return min(total + remainder, 1.0)


def check_prediction(posterior: LogPosterior, peak: Optimum) -> None:
    """Raise if the best model predicts nothing where there is an event."""
    for detector, places, term, prediction in _fitted_data_sets(posterior, peak.u):
        is_impossible = (term.counts > 0) & (prediction.rows <= TINY)
        if is_impossible.any():
            place = detector._place_name(places.positions[is_impossible].max())
            raise InputError(
                f"the best model gives no events at {place} in {detector.target.name}, where "
                "there is one: add a background, widen the priors or narrow the range"
            )


@compiled
def _chi2_and_range_weight(
    posterior: LogPosterior, u: Float[Array, "parameters"]
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """Give the chi^2 of a fit of points at `u`, and their normalization Z (see `Quality`)."""
    likelihood, values = posterior.likelihood, posterior.space.values(u)
    assert isinstance(likelihood, WindowLikelihood)
    halo = posterior.space.halo(values)
    chi2 = likelihood.chi2(halo, values)
    return chi2, jnp.asarray(likelihood.range_weight(halo, values))


class _FittedDataSet(NamedTuple):
    """One data set's nominal detector, its rows' energies or bins, its data, and the prediction."""

    detector: Detector
    places: Places
    term: Term
    prediction: FitPrediction


def _fitted_data_sets(
    posterior: LogPosterior, u: Float[np.ndarray, "parameters"]
) -> list[_FittedDataSet]:
    """Predict each data set at `u`, and list them in the user's order, on the host."""
    assert isinstance(posterior.likelihood, EventLikelihood)
    joint = posterior.likelihood.joint
    by_block = []
    for block, prediction in zip(joint.blocks, _reviews(posterior, u), strict=True):
        detector, places = block.rate_model.detector_model.detector, block.rate_model.places
        assert places is not None
        by_block.append(_FittedDataSet(detector, places, block.term, prediction))
    return joint.by_data_set(jax.device_get(by_block))


@compiled
def _reviews(posterior: LogPosterior, u: Float[Array, "parameters"]) -> list[FitPrediction]:
    """Give one `FitPrediction` at `u` for each block of data sets.

    It holds the rates at the data's events or bins, from which the residuals are found, and the
    signal and background curves that a figure draws.
    """
    assert isinstance(posterior.likelihood, EventLikelihood)
    joint, values = posterior.likelihood.joint, posterior.space.values(u)
    signal = joint.interaction_model.signal(posterior.space.halo(values), values)

    def for_rows_and_figure(rate_model: RateModel) -> tuple[RateModel, RateModel]:
        """Give two copies of a data set's rate model, with the detector at its fitted parameters.

        The first gives rates at the data's events or bins, and the second at a figure's energies
        or bins.
        """
        rate_model = rate_model.held_at(values)
        return rate_model, rate_model.reading(_places_to_draw(rate_model.table.detector, signal))

    # Each block appears twice in turn, so that one call predicts both.
    doubled = [
        dataclasses.replace(block, rate_model=rate_model)
        for block in joint.blocks
        for rate_model in block.map(for_rows_and_figure)
    ]
    rates = JointLikelihood(tuple(doubled), joint.interaction_model).predict(signal, values)
    return [
        _scaled_prediction(figure_block, in_rows, in_figure, signal, values)
        for figure_block, in_rows, in_figure in zip(
            doubled[1::2], rates[::2], rates[1::2], strict=True
        )
    ]


def _scaled_prediction(
    figure_block: Block,
    in_rows: RateComponents,
    in_figure: RateComponents,
    signal: Signal,
    values: Values,
) -> FitPrediction:
    """Scale one block's two sets of rates by the fit's amplitudes, and make its `FitPrediction`.

    The amplitudes are the factors on the rates, such as the cross section. `in_rows` are the
    unscaled rates at the data's events or bins, and `in_figure` those at a figure's energies or
    bins. The last entry of both is the total expected count, which is left out. `figure_block` is
    the copy of the block that gave `in_figure`, and `values` are the fitted parameters by name.
    """
    rate_model, scalings = figure_block.rate_model, figure_block.scalings
    assert rate_model.places is not None
    of_signal, of_background = in_figure.scaled(scalings, values)
    rows = in_rows.total(scalings, values)[..., :-1]
    yearly_mean = _yearly_mean(figure_block, signal, values) if rate_model.table.modulated else None
    return FitPrediction(
        rows=rows,
        positions=rate_model.places.positions,
        signal=of_signal[..., :-1],
        background=of_background[..., :-1],
        yearly_mean=yearly_mean,
    )


def _places_to_draw(detector: Detector, signal: Signal) -> Places:
    """Choose where a figure shows the spectrum: in the detector's own bins, or on a fine grid."""
    if detector._own_bins is not None:
        return InBins(jnp.asarray(detector._own_bins))
    return AtEnergies(energy_grid(detector, signal, _STEPS_TO_DRAW))


def _yearly_mean(block: Block, signal: Signal, values: Values) -> Float[Array, "*data_sets rows"]:
    """Give the signal's mean over the year, for a block that measures its modulation."""

    def of_data_set(rate_model: RateModel) -> Array:
        """Average one data set's unscaled signal over days that are spread through the year."""
        assert rate_model.rows is not None
        return on_sample_days(rate_model.table, rate_model.rows, signal).mean(axis=0)

    mean = block.map(of_data_set)
    # `total` applies the fit's amplitudes. With no backgrounds, it gives the scaled signal alone.
    no_backgrounds = jnp.zeros((*mean.shape[:-1], 0, mean.shape[-1]))
    return RateComponents(mean, no_backgrounds).total(block.scalings, values)
