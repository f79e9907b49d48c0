"""The events that each step of eta gives in each bin, for a list of WIMP masses.

The halo-independent fit writes the halo's mean inverse speed eta(v) as a sum of steps. Each step
falls linearly to zero between two neighbouring speeds, the knots. Here each step is treated as a
halo of its own, and passed through the detectors. Its spectrum is one column of the matrix that
turns the steps' heights into expected counts. The bins of all data sets are joined into one axis.

A `FitSetup` holds the detectors and the priors. A `RateModel` is one detector's linear map from
recoil spectra to expected events: its `rows` are for the bins, and its `whole` for the whole range
of energy.
"""

from collections.abc import Sequence
from types import ModuleType
from typing import ClassVar, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxdm.backend.compiling import compiled
from jaxdm.backend.devices import mapped
from jaxdm.backend.types import Floats, Scalar
from jaxdm.inference.halo_independent.knots import cell_widths, knots_at, make_footprints, reach_at
from jaxdm.inference.likelihoods.fit_setup import FitSetup
from jaxdm.inference.likelihoods.observing import make_tables
from jaxdm.inference.likelihoods.rate_model import RateModel, predict
from jaxdm.inference.likelihoods.scaling import nominal_key
from jaxdm.inference.parameters.space import Values
from jaxdm.physics import constants
from jaxdm.physics.halos.halo import Halo
from jaxdm.physics.halos.integrals import Tails
from jaxdm.physics.halos.panels import Panels
from jaxdm.physics.rates.places import InBins

Speeds = TypeVar("Speeds", Array, np.ndarray)

_STEPS_AT_ONCE = 16  # a fixed number, so that one program serves any steps and masses
_CM_PER_KM = 1e5


class Ramp(Halo):
    """One step of eta as a halo, which is not normalized.

    The methods are those through which the code for rates reads any `Halo`. Its eta is 1 s/km below
    the speed `low`, and falls linearly to zero at `high`, both in km/s. Between the two:

        eta(v) = (high - v) / (high - low)        f1(v) = -v d eta / dv = v / (high - low)
    """

    low: Scalar
    high: Scalar
    _is_cut: ClassVar[bool] = False  # so the corner of eta at `v_max` is not rounded

    @property
    def v_max(self) -> Scalar:
        """The highest speed, in km/s."""
        return self.high

    def shape(self, v: Array) -> Array:
        """The speed distribution f1 in s/km, at speeds `v` up to `v_max`."""
        return jnp.where(v > self.low, v / (self.high - self.low), 0.0)

    def _tails(self, v: Array) -> Tails:
        """The integrals of f1 and of f1 / v above `v`."""
        return Tails(*ramp_tails(jnp, v, self.low, self.high))

    def _panels(self) -> Panels:
        """The two halves of the range from `low` to `high`, as intervals for quadrature.

        `Halo` integrates f1 times a function of the speed numerically on these. f1 is linear over
        the range and zero outside it, so it needs no finer division.
        """
        low, high = jnp.asarray(self.low), jnp.asarray(self.high)
        return Panels(low, (low + high) / 2, high, 1, 1)

    def _on_day(self, day: Array) -> Halo:
        """Give this same halo for any day, since the fit's eta is the mean over the live time."""
        return self

    def _total(self) -> Array:
        """Give 1 as the number by which `Halo` divides `shape`, so that f1 is not normalized."""
        return jnp.ones(())


def ramp_tails(arrays: ModuleType, v: Speeds, low: Floats, high: Floats) -> tuple[Speeds, Speeds]:
    """The integral of a `Ramp`'s f1 above the speed `v`, and its eta there.

    `arrays` is `jax.numpy` or `numpy`. With v clipped to the range from `low` to `high`:

        eta      = (high - v) / (high - low)
        integral = eta (high + v) / 2
    """
    clipped = arrays.clip(v, low, high)
    eta = (high - clipped) / (high - low)
    return eta * (high + clipped) / 2, eta


def eta_unit(wimp_mass: Floats, cross_section: Floats, density: Floats) -> float | np.ndarray:
    """The eta~ in 1/day that stands for an eta of 1 s/km.

    This is the convention of Fox, Liu and Weiner (arXiv:1011.1915). The WIMP mass m is in GeV, the
    cross section sigma in cm^2, and the density rho in GeV/cm^3:

        eta~ = rho sigma eta c^2 / m
    """
    per_cm = density * cross_section / wimp_mass
    per_day = per_cm * constants.LIGHT_SPEED**2 * _CM_PER_KM * constants.DAY
    return cast("float | np.ndarray", per_day)  # it is used only outside compiled programs


class Columns(NamedTuple):
    """The spectra of the steps at each WIMP mass, and those of the backgrounds.

    Attributes:
        masses: the WIMP masses in GeV.
        knots: the speeds in km/s between which the steps fall; one more than there are steps.
        reach: the lowest and the highest speed in km/s that the detectors see.
        signal: the events from a step of 1 s/km, at 1e-45 cm^2 and the usual local density.
        backgrounds: the events of each background at the rate that its detector states, in the
            order of `background_names`.
        background_totals: the value that each background's parameter, its number of events, has at
            that rate. For a value N, its spectrum is `N * backgrounds / background_totals`.
        data_set_of_bin: the index of the data set to which each bin belongs.
        cell_widths: the spacing of each data set's grid of true energies, in widths of a step, at
            the mass where that is greatest. Near 1 or above, the grid does not resolve the steps.
    """

    masses: Float[np.ndarray, "masses"]
    knots: Float[np.ndarray, "masses knots"]
    reach: Float[np.ndarray, "masses 2"]
    signal: Float[np.ndarray, "masses bins steps"]
    backgrounds: Float[np.ndarray, "backgrounds bins"]
    background_totals: Float[np.ndarray, "backgrounds"]
    data_set_of_bin: Int[np.ndarray, "bins"]
    cell_widths: Float[np.ndarray, "data_sets"]


def background_names(fit_setup: FitSetup) -> list[str]:
    """The names of all backgrounds, free or fixed, in the order of the data sets."""
    return [name for model in fit_setup.detector_models for name in model.backgrounds]


def make_columns(
    fit_setup: FitSetup,
    bins: Sequence[np.ndarray],
    counts: Float[np.ndarray, "bins"],
    masses: Float[np.ndarray, "masses"],
    steps: int,
) -> Columns:
    """Place so many `steps` where the events lie, and compute their spectra at each mass.

    `bins` holds each data set's pairs of edges, and `counts` the events in all the bins.
    """
    rate_models = _binned_rate_models(fit_setup, list(bins))
    bin_counts = [len(edges) for edges in bins]
    starts = np.cumsum([0, *bin_counts])  # of each data set among all bins, and then their end
    # The interaction is None for the default one. A footprint is the range of recoil energy in
    # which one element of one detector is seen, with where its events lie.
    interaction = fit_setup.detector_models[0].interaction_model.at(fit_setup.space.fixed)
    footprints = make_footprints(rate_models, np.split(counts, starts[1:-1]), interaction)
    knots = np.array(
        [knots_at(footprints, mass, steps, is_plain=interaction is None) for mass in masses]
    )
    widths_by_mass = [
        cell_widths(footprints, mass, its_knots, data_sets=len(bins))
        for mass, its_knots in zip(masses, knots, strict=True)
    ]
    return Columns(
        masses=masses,
        knots=knots,
        reach=np.array([reach_at(footprints, mass) for mass in masses]),
        signal=_step_spectra(fit_setup, rate_models, masses, knots),
        backgrounds=_background_spectra(rate_models, starts),
        background_totals=_background_totals(fit_setup, rate_models),
        data_set_of_bin=np.repeat(np.arange(len(bins)), np.diff(starts)),
        cell_widths=np.max(widths_by_mass, axis=0),
    )


@compiled
def _binned_rate_models(fit_setup: FitSetup, bins: list[Array]) -> list[RateModel]:
    """For each data set, the model that gives the expected events in its bins."""
    rate_models = []
    for model, accuracy, edges in zip(
        fit_setup.detector_models, fit_setup.accuracies, bins, strict=True
    ):
        tables = make_tables(model, fit_setup.space, accuracy, sampled=False)
        rate_models.append(tables.exact.reading(InBins(edges)))
    return rate_models


def _background_spectra(
    rate_models: Sequence[RateModel], starts: Int[np.ndarray, "starts"]
) -> Float[np.ndarray, "backgrounds bins"]:
    """Each background's events in all bins, which are 0 outside its own data set.

    `starts` has the index of each data set's first bin, and then the number of all bins.
    """
    spectra = []
    for index, rate_model in enumerate(rate_models):
        assert rate_model.rows is not None
        in_own_bins = np.asarray(rate_model.rows.rows.backgrounds, float)
        bins_before, bins_after = starts[index], starts[-1] - starts[index + 1]
        spectra.append(np.pad(in_own_bins, [(0, 0), (bins_before, bins_after)]))
    return np.vstack(spectra)


def _background_totals(
    fit_setup: FitSetup, rate_models: Sequence[RateModel]
) -> Float[np.ndarray, "backgrounds"]:
    """Each background's expected events in its detector's whole range, at its stated rate.

    The fit divides a background's spectrum by this number, so that its parameter counts events.
    For a background with a stated uncertainty, the number is instead that of the detector with its
    parameters at their defaults, if the fit's fixed values hold it under `nominal_key`.
    """
    by_data_set = []
    for rate_model in rate_models:
        assert rate_model.whole is not None
        by_data_set.append(np.asarray(rate_model.whole.rows.backgrounds, float)[:, 0])
    totals = np.concatenate(by_data_set)
    for index, name in enumerate(background_names(fit_setup)):
        totals[index] = fit_setup.space.fixed.get(nominal_key(name), totals[index])
    return totals


def _step_spectra(
    fit_setup: FitSetup,
    rate_models: list[RateModel],
    masses: Float[np.ndarray, "masses"],
    knots: Float[np.ndarray, "masses knots"],
) -> Float[np.ndarray, "masses bins steps"]:
    """The events that each step gives in each bin, computed in groups of `_STEPS_AT_ONCE` steps."""
    steps = knots.shape[1] - 1
    # The last step is repeated to fill each mass's last group. Each row is then one group.
    padding = [(0, 0), (0, -steps % _STEPS_AT_ONCE)]
    lows = np.pad(knots[:, :-1], padding, mode="edge").reshape(-1, _STEPS_AT_ONCE)
    highs = np.pad(knots[:, 1:], padding, mode="edge").reshape(-1, _STEPS_AT_ONCE)
    mass_of_group = np.repeat(masses, len(lows) // len(masses))
    # Inside compiled code, cross sections are in units of 1e-45 cm^2.
    values = fit_setup.space.fixed | {"cross_section": 1.0, "density": constants.LOCAL_DENSITY}
    groups = (mass_of_group, lows, highs)
    spectra = mapped(_spectra_of_group, (rate_models, values), groups, cpu_batch=1, block=64)
    # From (groups, steps in a group, bins) to (masses, steps, bins), without the repeated steps.
    by_mass = spectra.reshape(len(masses), -1, spectra.shape[-1])[:, :steps]
    return by_mass.swapaxes(1, 2).astype(float)


def _spectra_of_group(
    shared: tuple[list[RateModel], Values], group: tuple[Array, Array, Array]
) -> Float[Array, "steps bins"]:
    """The events in each bin from each step of one group.

    Args:
        shared: each data set's rate model, and the values of all parameters but the mass.
        group: the WIMP mass in GeV, and the steps' lower and upper knots in km/s.
    """
    rate_models, values = shared
    mass, lows, highs = group
    values = values | {"mass": mass}
    interaction_model = rate_models[0].detector_model.interaction_model

    def spectrum_of_step(low: Array, high: Array) -> Array:
        """The events in the bins of all data sets, from a step between these knots in km/s."""
        signal = interaction_model.signal(Ramp(low, high), values)
        rates = predict(rate_models, signal, values)
        # The last entry of a data set's signal is that of its whole range, and not of a bin.
        by_data_set = [
            rate_model.detector_model.scaling.efficiency(values) * components.signal[:-1]
            for rate_model, components in zip(rate_models, rates, strict=True)
        ]
        return jnp.concatenate(by_data_set)

    return jax.vmap(spectrum_of_step)(lows, highs)
