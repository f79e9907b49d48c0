"""Making the world of a study whose truth varies, with a pilot of trial truths.

The pilot has every member of an ensemble, and many draws from any priors. It does not depend on the
study's seed. Its spectra settle three things for all experiments:

    the tables      they are refined until half as many cells would give nearly the same events
    the exposures   `expected` and `background_fraction` hold for the mean over the truths
    the capacity    each list of events is long enough for the brightest truth

A table is a detector's response, integrated over cells of true recoil energy.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxdm.backend.compiling import compiled
from jaxdm.backend.devices import mapped
from jaxdm.backend.threads import cores, in_order
from jaxdm.backend.types import AnyArray, Scalar
from jaxdm.errors import InputError, warn
from jaxdm.events.sampler import BinSampler, Sampler, capacity_for
from jaxdm.events.simulate import (
    MOST_EVENTS,
    CalibratedDetector,
    check_rescaling,
    rescaled,
    with_background_to_scale,
)
from jaxdm.inference.likelihoods.detector_model import DetectorLike, DetectorModel
from jaxdm.inference.likelihoods.fit_setup import FitSetup
from jaxdm.inference.likelihoods.rate_model import RateModel
from jaxdm.inference.parameters.space import ParameterSpace
from jaxdm.physics.detectors.binned import BinnedDetector
from jaxdm.physics.rates.accuracy import Accuracy
from jaxdm.physics.rates.recoils import Signal
from jaxdm.physics.rates.spectrum import background_counts
from jaxdm.studies.truths.population import (
    VaryingPopulation,
    binned_rate_model,
    edges_of,
    expected_in_bins,
)
from jaxdm.studies.truths.varying import VaryingTruth, make_truth
from jaxdm.studies.world import World, random_keys

if TYPE_CHECKING:
    from jaxdm.studies.study import Study

_CELLS = (512, 2048)  # of a table, in the order in which they are tried
# The most by which half the cells may change the events below any energy, in Poisson sigmas of all
# the events. The error of the table itself is a few times less.
_MOST_ERROR = 0.1
_MOST_ROUGH_SHARE = 0.01  # of the truths, which may exceed that
_TRIAL_DRAWS = 512  # from the priors, at least
_MARGIN_FOR_DRAWS = 1.5  # on the most events in the pilot, since a later draw may give more

_compiled_sampler = compiled(Sampler)
_compiled_rescaled = compiled(rescaled)


class _Trials(NamedTuple):
    """The truths of a pilot: each one's member, its quantile in each prior, and its weight."""

    members: Int[np.ndarray, "trials"]
    quantiles: Float[np.ndarray, "trials axes"]
    weights: Float[np.ndarray, "trials"]


class _Spectrum(NamedTuple):
    """What one data set expects for a truth, or for all of a pilot's along a first axis.

    Attributes:
        events: those in each bin, from the signal and the backgrounds.
        signal: the signal's in all.
        error: what half as many cells change, as `_MOST_ERROR` measures it.
    """

    events: Float[AnyArray, "*trials bins"]
    signal: Float[AnyArray, "*trials"]
    error: Float[AnyArray, "*trials"]


class _Pilot(NamedTuple):
    """What draws the truths, and each data set's table with its spectra for the trial truths."""

    truths: VaryingTruth
    trials: _Trials
    rate_models: tuple[RateModel, ...]
    spectra: list[_Spectrum]

    @property
    def rough_share(self) -> float:
        """The share of the truths for which some table is not fine enough."""
        errors = np.max([spectrum.error for spectrum in self.spectra], axis=0)
        return float(self.trials.weights @ (errors > _MOST_ERROR))

    @property
    def of_members(self) -> tuple[Float[np.ndarray, "members _bins"], ...] | None:
        """Each data set's events in its bins for every member, if no experiment needs more."""
        has_days = any(model.table.sample_days is not None for model in self.rate_models)
        if self.truths.drawn or has_days:
            return None
        return tuple(np.asarray(spectrum.events) for spectrum in self.spectra)

    @property
    def sources(self) -> tuple[CalibratedDetector, ...]:
        """Each detector, with its mean signal events over the truths and its backgrounds."""
        sources = []
        for rate_model, spectrum in zip(self.rate_models, self.spectra, strict=True):
            detector = rate_model.detector_model.detector
            signal_events = jnp.asarray(self.trials.weights @ spectrum.signal, float)
            has_background = detector.background is not None
            backgrounds = background_counts(detector) if has_background else jnp.zeros(0)
            sources.append(CalibratedDetector(detector, signal_events, backgrounds))
        return jax.device_get(tuple(sources))


def make_varying_world(study: "Study", seed: int) -> World:
    """Make what draws the truths and the events of a study's experiments, for a checked `seed`."""
    *keys, truth_key = random_keys(seed, len(study._detectors), with_truth=True)
    expected, share = check_rescaling(study.expected, study.background_fraction)
    detectors: Sequence[DetectorLike] = study._detectors
    if expected is not None or share is not None:
        detectors = _rescaled_detectors(study, truth_key, expected, share)

    for cells in _CELLS:
        pilot = _run_pilot(*make_truth(study, detectors, truth_key, cells))
        if pilot.rough_share <= _MOST_ROUGH_SHARE:
            break
    else:
        warn(
            f"{pilot.rough_share:.0%} of the truths have a spectrum too narrow or too bright for "
            "the simulation's tables, so their events are rough: narrow the range of energies"
        )

    sources = pilot.sources
    population = VaryingPopulation(
        keys=tuple(keys),
        detectors=tuple(source.detector for source in sources),
        samplers=tuple(_mean_sampler(pilot, index) for index in range(len(sources))),
        truths=pilot.truths,
        rate_models=pilot.rate_models,
        of_members=pilot.of_members,
    )
    return World(_central_signal(pilot), sources, population, pilot.truths)


def _rescaled_detectors(
    study: "Study", key: np.ndarray, expected: Scalar | None, share: Scalar | None
) -> Sequence[DetectorLike]:
    """Scale each detector to the `expected` events and the background's `share`, on average."""
    if any(name.startswith("background") for name in study.true_priors or ()):
        raise InputError(
            "a true background in true_priors is a number of events, so expected and "
            "background_fraction do not apply: set the exposure"
        )
    detectors = study._true_detectors
    if share:
        detectors = [with_background_to_scale(detector) for detector in detectors]
    scaled = []
    for source in _run_pilot(*make_truth(study, detectors, key, _CELLS[0])).sources:
        target = source.detector.target.name
        if not source.signal_events > 0 and (share or not source.events > 0):
            raise InputError(f"none of the truths gives events in {target}, so it cannot be scaled")
        has_background = source.detector.background is not None
        source = _compiled_rescaled(source, expected, share if has_background else None)
        if np.isnan(source.background_events).any():
            raise InputError("the detector's background is zero or undefined: it cannot be scaled")
        scaled.append(jax.device_get(source.detector))
    return scaled


def _trials_of(truths: VaryingTruth) -> _Trials:
    """Choose the pilot's truths: each member once or, if priors are drawn too, equally often."""
    weights = np.ones(1) if truths.ensemble is None else np.asarray(truths.ensemble.weights, float)
    repeats = math.ceil(_TRIAL_DRAWS / len(weights)) if truths.drawn else 1
    members = np.tile(np.arange(len(weights)), repeats).astype(np.int32)
    # A Latin hypercube: along each axis, the trials are even steps in a random order.
    steps = np.tile((np.arange(len(members)) + 0.5) / len(members), (truths.space.size, 1))
    quantiles = np.random.default_rng(0).permuted(steps, axis=1).T
    return _Trials(members, quantiles, weights[members] / repeats)


def _run_pilot(truths: VaryingTruth, fit_setup: FitSetup) -> _Pilot:
    """Make the tables that the `fit_setup` describes, and compute the trial truths' spectra."""

    def tables_of(index: int) -> tuple[RateModel, RateModel]:
        """Make one data set's table, and the one that checks it."""
        detector_model = fit_setup.detector_models[index]
        return _both_tables(detector_model, fit_setup.space, fit_setup.accuracies[index])

    data_sets = range(len(fit_setup.detector_models))
    fine, coarse = zip(*in_order(tables_of, data_sets, cores()), strict=True)
    trials = _trials_of(truths)
    rows = trials.members, trials.quantiles
    spectra = mapped(_trial_spectra, (truths, fine, coarse), rows, cpu_batch=1, block=64)
    if not all(np.isfinite(spectrum.events).all() for spectrum in spectra):
        raise InputError("some truths give a rate that is not finite: narrow their priors")
    return _Pilot(truths, trials, fine, spectra)


@compiled
def _both_tables(
    detector_model: DetectorModel, space: ParameterSpace, accuracy: Accuracy
) -> tuple[RateModel, RateModel]:
    """Tabulate a detector with the cells of the `accuracy`, and with half as many."""
    halved = dataclasses.replace(accuracy, cells=accuracy.cells // 2)
    fine = binned_rate_model(detector_model, space, accuracy)
    coarse = binned_rate_model(detector_model, space, halved)
    return fine, coarse


def _trial_spectra(
    shared: tuple[VaryingTruth, Sequence[RateModel], Sequence[RateModel]],
    trial: tuple[Array, Array],
) -> list[_Spectrum]:
    """Give each data set's `_Spectrum` for one `trial`, which is a member and the quantiles."""
    truths, fine_models, coarse_models = shared
    histograms = expected_in_bins([*fine_models, *coarse_models], truths.at(*trial))
    events = [histogram.events for histogram in histograms]
    spectra = []
    for index, (fine, coarse) in enumerate(zip(fine_models, coarse_models, strict=True)):
        below = jnp.cumsum(events[index])
        coarse_below = jnp.cumsum(events[len(fine_models) + index])
        if fine.detector_model.detector._own_bins is None:  # the narrow bins differ too
            coarse_below = jnp.append(0.0, coarse_below)
            coarse_below = jnp.interp(edges_of(fine)[1:], edges_of(coarse), coarse_below)
        error = jnp.abs(below - coarse_below).max() / jnp.sqrt(1 + below[-1])
        spectra.append(_Spectrum(events[index], histograms[index].signal.sum(), error))
    return spectra


def _mean_sampler(pilot: _Pilot, data_set: int) -> Sampler | BinSampler:
    """Make the sampler of one data set's mean spectrum, with a capacity for any of the truths."""
    rate_model, events = pilot.rate_models[data_set], pilot.spectra[data_set].events
    most_events = float(events[pilot.trials.weights > 0].sum(axis=1).max())
    if pilot.truths.drawn:
        most_events *= _MARGIN_FOR_DRAWS
    if most_events > MOST_EVENTS:
        raise InputError(
            f"some truths give {most_events:.3g} events, and the limit is {MOST_EVENTS:g}: narrow "
            "their priors"
        )
    mean, capacity = pilot.trials.weights @ events, capacity_for(most_events)
    detector = rate_model.detector_model.detector
    if isinstance(detector, BinnedDetector):
        return BinSampler(jnp.asarray(mean, float), detector.response.names, capacity)
    return _compiled_sampler(edges_of(rate_model), mean, float(mean.sum()), capacity)


def _central_signal(pilot: _Pilot) -> Signal:
    """Give the signal in the middle of the priors' ranges, with an ensemble's first member."""
    space = pilot.truths.space
    values = space.on_diagonal(0.5)
    interaction = pilot.rate_models[0].detector_model.interaction_model.central
    mass, cross_section, density = (
        float(values[name]) for name in ("mass", "cross_section", "density")
    )
    return Signal(space.central_halo(), mass, cross_section, density, interaction)
