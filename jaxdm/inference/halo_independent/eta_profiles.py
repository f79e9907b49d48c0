"""Profiles of the halo-independent likelihood in the quantities that get intervals.

A quantity is eta~ = rho sigma eta c^2 / m at one speed, where eta is the halo's mean inverse speed.
Or it is a share: the number of WIMPs in one range of speeds, over that in all the chosen ranges.
Both follow from the fit's weights x, which are the events from each step of eta and each free
background. To profile a quantity is to hold it at a value, and to fit all else, the WIMP mass
included. The fall is how far 2 ln L then lies below its peak, and its square root counts sigmas.
Eta is a sum of steps, each of which drops linearly to zero between two neighbouring speeds.

The mass is searched on a grid. A thorough search fits every mass, and a quick one only closes in on
the best. An `index` picks masses of that grid, and `logs` are values of ln L on it.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from jaxdm.inference.halo_independent.best_mass import (
    TIE,
    Peaks,
    find_peaks,
    next_to_try,
    parabola_top,
)
from jaxdm.inference.halo_independent.columns import eta_unit, ramp_tails
from jaxdm.inference.halo_independent.fitter import BinnedExperiments, Indices, StepFitter
from jaxdm.physics.constants import LOCAL_DENSITY, ZEPTOBARN

PROBES = 16
"""The number of experiments on which the quick search over masses is compared with the full one."""

END_MARGIN = 1e-4
"""How near the end of its range a quantity may be held, as a share of its typical size."""

_DEEPEST_SIGMAS = 3.0  # beyond which a fall need not be accurate
_AGREEMENT = 0.1  # between the quick and the full search: in sigma, and in the peak's 2 ln L
_SMALL_SHARE = 0.1  # the scale of a share near zero
_GREATEST_FALL = 1e6  # which stands for a value that no weights can give


class Quantities(NamedTuple):
    """eta~ at some speeds, and then the shares of some ranges, as functions of the weights x.

    At each mass they are:

        eta~  = numerator . x                            in 1/day
        share = (numerator . x) / (denominator . x)

    Attributes:
        numerator, denominator: the coefficients. Those of eta~ in the denominator are 0.
        is_eta: whether a quantity is a value of eta~, and not a share.
        open_side: 1 at a speed below those that the detectors see, where any higher eta~ fits as
            well. It is -1 at a speed above them, where any lower one does, and otherwise 0.
    """

    numerator: Float[np.ndarray, "masses quantities weights"]
    denominator: Float[np.ndarray, "masses quantities weights"]
    is_eta: Bool[np.ndarray, "quantities"]
    open_side: Float[np.ndarray, "masses quantities"]

    def values(
        self, index: Indices | slice, x: Float[np.ndarray, "*fits weights"]
    ) -> Float[np.ndarray, "*fits quantities"]:
        """The quantities for the weights `x`, at the masses at `index`."""
        numerator = np.einsum("...qc,...c->...q", self.numerator[index], x)
        denominator = np.einsum("...qc,...c->...q", self.denominator[index], x)
        return numerator / np.maximum(denominator + self.is_eta, 1e-300)  # eta~ is divided by 1

    def best_at_each_mass(self, peaks: Peaks) -> Float[np.ndarray, "experiments quantities masses"]:
        """The quantities in the best fit at each mass, or NaN at a mass that was not tried."""
        searched = slice(peaks.log_likelihoods.shape[1])
        return self.values(searched, peaks.weights).swapaxes(1, 2)

    def small_values(self, index: Indices) -> Float[np.ndarray, "*fits quantities"]:
        """A scale for each quantity near zero, at the masses at `index`.

        For eta~ it is the least value that one event from any step gives. For a share it is 0.1.
        It sets how near zero a quantity may be held, and the least first guess of its error.
        """
        per_event = np.min(self.numerator, axis=-1, where=self.numerator > 0, initial=1.0)
        return np.where(self.is_eta, per_event[index], _SMALL_SHARE)


def make_quantities(fitter: StepFitter, speeds: np.ndarray, edges: np.ndarray) -> Quantities:
    """Set up eta~ at the `speeds`, and the shares of the ranges between the `edges`, all in km/s.

    A share is that of the WIMPs in all the ranges together. If at some mass the detectors do not
    see a speed, eta~ is taken at the nearest speed that they do see.
    """
    columns = fitter.columns

    def of_seen_steps(values: np.ndarray) -> np.ndarray:
        """Copy `values`, with the fastest step's entry in place of each step that gives no events.

        The fitter gives such a step the spectrum of the fastest, so its weight must count as that
        step's here too. `values` has the axes masses and steps. The result has a new axis between
        them, for the quantities.
        """
        return np.where(fitter.step_events > 0, values, values[:, -1:])[:, None]

    # From here on, the axes are masses, quantities and steps.
    low, high = of_seen_steps(columns.knots[:, :-1]), of_seen_steps(columns.knots[:, 1:])
    step_events = of_seen_steps(fitter.step_events)
    # A step's height is its eta below `low`, in s/km. It falls linearly to zero at `high`.
    height_per_event = 1 / np.where(step_events > 0, step_events, np.inf)

    seen_speeds = np.clip(speeds, columns.reach[:, :1], columns.reach[:, 1:])
    # For steps of unit height, `ramp_tails` gives the WIMPs above a speed, and eta at that speed.
    _, step_eta = ramp_tails(np, seen_speeds[..., None], low, high)
    eta = eta_unit(columns.masses[:, None, None], ZEPTOBARN, LOCAL_DENSITY) * step_eta

    above_edges, _ = ramp_tails(np, edges[:, None], low, high)
    in_range = -np.diff(above_edges, axis=1)
    in_all_ranges = np.broadcast_to(in_range.sum(axis=1, keepdims=True), in_range.shape)
    ranges = in_range.shape[1]

    for_backgrounds = [(0, 0), (0, 0), (0, len(fitter.names))]  # whose coefficients are 0
    return Quantities(
        numerator=np.pad(np.hstack([eta, in_range]) * height_per_event, for_backgrounds),
        denominator=np.pad(np.hstack([0 * eta, in_all_ranges]) * height_per_event, for_backgrounds),
        is_eta=np.arange(len(speeds) + ranges) < len(speeds),
        open_side=np.pad(np.sign(seen_speeds - speeds), [(0, 0), (0, ranges)]),
    )


def likelihood_falls(
    fitter: StepFitter,
    samples: BinnedExperiments,
    peaks: Peaks,
    quantities: Quantities,
    values: Float[np.ndarray, "experiments trials quantities"],
    deepest: ArrayLike = _DEEPEST_SIGMAS**2,
) -> Float[np.ndarray, "experiments trials quantities"]:
    """How far 2 ln L falls if a quantity must reach or pass a trial value, with the mass free.

    Fits are costly, so only some masses are fitted with the value held. First come those of
    `peaks.stencil`, which are five masses that span the peak. If the `peaks` come from a thorough
    search, next comes every other mass that could do better. Bisection then closes in on the best
    mass. The fall is 1e6 for a value that no weights can give.

    Args:
        samples: the experiments' counts.
        peaks: the best fits to the `samples`, with nothing held.
        values: for each experiment, any number of trial values of each quantity.
        deepest: the greatest fall that must be accurate, for all or for each trial and quantity.
    """
    # These arrays have the axes experiments, trials, quantities and masses. `direction` points from
    # the best value to the trial, and `overshoot` is how far a mass's best fit passes the trial.
    direction = np.sign(values - quantities.values(peaks.best, peaks.best_weights)[:, None])[
        ..., None
    ]
    overshoot = direction * (quantities.best_at_each_mass(peaks)[:, None] - values[..., None])
    is_open = direction * quantities.open_side[: fitter.mass_count].T > 0
    free_logs = peaks.log_likelihoods[:, None, None]
    # `logs` is ln L with the value held, and NaN until known. Holding costs nothing at a mass whose
    # best fit passes the value, or at which the data do not bound the quantity in that direction.
    logs = np.where((overshoot >= 0) | is_open, free_logs, np.nan)

    # At the very end of its range a quantity would leave the solver no interior.
    margin = END_MARGIN * quantities.small_values(peaks.best)[:, None]
    held_values = np.clip(values, margin, np.where(quantities.is_eta, np.inf, 1 - margin))

    def fit_where(is_wanted: np.ndarray) -> None:
        """Fill the wanted NaN entries of `logs` in place, by fits with the quantity held."""
        experiment, trial, quantity, mass = np.nonzero(is_wanted & np.isnan(logs))
        if not len(experiment):
            return
        # Holding a quantity is a linear constraint on the weights, even if it is a ratio.
        value = held_values[experiment, trial, quantity]
        numerator = quantities.numerator[mass, quantity]
        line = numerator - value[:, None] * quantities.denominator[mass, quantity]
        target = value * quantities.is_eta[quantity]
        maxima = fitter.solve(samples, experiment, mass, line, target)
        # Where no weights give the value, the search fails and the likelihood is zero.
        is_possible = np.isfinite(maxima.gap) & ~np.isnan(maxima.log_likelihood)
        logs[experiment, trial, quantity, mass] = np.where(
            is_possible, maxima.log_likelihood, -np.inf
        )

    in_stencil = (np.arange(fitter.mass_count) == peaks.stencil[..., None]).any(axis=1)
    fit_where(in_stencil[:, None, None])

    top = peaks.best_log_likelihood[:, None, None]
    lowest_that_matters = top - np.asarray(deepest) / 2
    is_thorough = not np.isnan(peaks.log_likelihoods).any()
    if is_thorough:
        # No fit with a value held is better than the one without, which rules out most masses.
        to_beat = np.maximum(np.nanmax(logs, axis=-1) + TIE, lowest_that_matters)
        fit_where(free_logs > to_beat[..., None])

    # Bisect, unless holding has cost nothing. Skip masses that fit far too badly even when free.
    is_hopeless = free_logs < lowest_that_matters[..., None] - 2
    while True:
        is_at_top = np.nanmax(logs, axis=-1) >= top - TIE
        is_next = next_to_try(logs) & ~is_at_top[..., None] & ~is_hopeless
        if not is_next.any():
            break
        fit_where(is_next)

    _, held_top = parabola_top(fitter.log_masses, logs)
    fall = np.minimum(2 * (top - held_top), _fall_between_masses(peaks, overshoot))
    return np.clip(fall, 0, _GREATEST_FALL)


@np.errstate(all="ignore")
def _fall_between_masses(
    peaks: Peaks, overshoot: Float[np.ndarray, "experiments trials quantities masses"]
) -> Float[np.ndarray, "experiments trials quantities"]:
    """The least fall at which the best fit itself takes the held value, between two masses.

    That happens where the `overshoot` of a mass's best value over the held one changes its sign.
    The fall there is interpolated from the profile in the mass. It is infinite if there is none.
    """
    sigmas = np.sqrt(np.minimum(peaks.mass_falls, _GREATEST_FALL))[:, None, None]
    share_of_way = overshoot[..., :-1] / (overshoot[..., :-1] - overshoot[..., 1:])
    at_crossing = sigmas[..., :-1] + share_of_way * np.diff(sigmas, axis=-1)
    is_crossing = (share_of_way >= 0) & (share_of_way <= 1)
    return np.min(at_crossing**2, axis=-1, where=is_crossing, initial=np.inf)


def needs_all_masses(
    fitter: StepFitter,
    samples: BinnedExperiments,
    quantities: Quantities | None = None,
    values: Float[np.ndarray, "experiments quantities"] | None = None,
) -> bool:
    """Whether the quick search over masses misses what a fit at every mass finds.

    Both are tried on the first `PROBES` of the `samples`. Their peaks are compared, and so are
    their falls at each sample's `values` of the `quantities`, if those are given. The quick search
    misses if they differ on average by over 0.1, in the peak's 2 ln L or in any quantity's sigmas.
    It also does if no sample could be fitted both ways.
    """
    if fitter.mass_count == 1:
        return False
    probes = samples.first(PROBES)
    quick, full = find_peaks(fitter, probes), find_peaks(fitter, probes, thorough=True)
    is_good = ~(quick.failed | full.failed)
    if (
        not is_good.any()
        or np.mean(2 * np.abs(full.best_log_likelihood - quick.best_log_likelihood)[is_good])
        > _AGREEMENT
    ):
        return True
    if quantities is None or values is None:
        return False

    def sigmas_from(peaks: Peaks) -> np.ndarray:
        """The sigmas, up to 3, by which the probes' `values` lie from these best fits."""
        fall = likelihood_falls(fitter, probes, peaks, quantities, values[:PROBES, None])
        return np.minimum(np.sqrt(fall), _DEEPEST_SIGMAS)

    differences = np.abs(sigmas_from(quick) - sigmas_from(full))[is_good]
    return bool((differences.mean(axis=0) > _AGREEMENT).any())
