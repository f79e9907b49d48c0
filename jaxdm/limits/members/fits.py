"""The profile likelihoods of thousands of signals, whose nuisance parameters only scale rates.

Such a likelihood has one peak, so a fit needs one start and no history, and the signals can be
handled as arrays. The fits themselves are those of `profile/exact.py`. Signals are given by their
indices, a signal's size mu is in events, and u stands for the nuisance parameters. The Asimov data
equal the expected background.
"""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxdm.backend.compiling import compiled
from jaxdm.backend.devices import local_devices, mapped
from jaxdm.backend.types import AnyArray
from jaxdm.inference.parameters.space import ParameterSpace
from jaxdm.limits.profile.exact import ExactRates, FitRequests, Fits, RequestedData, fit_one, take
from jaxdm.limits.profile.ratios import signed_root
from jaxdm.limits.signals import LikelihoodAtMasses, MassSignal


class _Request(NamedTuple):
    """Fits that are to be made, along a first axis.

    Attributes:
        signal: which one.
        start: the signal's size, and then u.
        is_free: whether that size is fitted, or held.
        no_signal_u: u where the data fit with no signal, which defines the Asimov data.
    """

    signal: Int[AnyArray, "*fits"]
    start: Float[AnyArray, "*fits parameters"]
    is_free: Bool[AnyArray, "*fits"]
    no_signal_u: Float[AnyArray, "*fits nuisances"]


class ManyProfiles:
    """The fits of the observed data and of the Asimov data, for each of many signals.

    Args:
        signals: each signal at its reference coupling.
        space: the nuisance parameters.
        has_data: whether anything was observed. If not, only the Asimov data are fitted.
        first_guesses: the events from which each free signal's fit starts.

    Attributes:
        best: each signal's best fit to the observed data, or to the Asimov data if there are none.
        significance: the sigmas by which that best signal stands out.
        is_doubtful: for each signal, whether a fit has failed or left events unexplained.
    """

    def __init__(
        self,
        signals: Sequence[MassSignal],
        space: ParameterSpace,
        has_data: bool,
        first_guesses: Float[np.ndarray, "signals"],
    ):
        every, none = np.arange(len(signals)), np.zeros(len(signals))
        self.is_doubtful = np.zeros(len(signals), bool)
        self._binned = _joined_rates(signals, space, of_lists=False)
        self._no_signal_u = np.tile(signals[0].group.nominal, (len(signals), 1)).astype(float)
        if has_data:
            self._observed = _joined_rates(signals, space, of_lists=True)
            no_signal = self._fit(every, none, self._no_signal_u, is_asimov=False)
            self._no_signal_u = np.asarray(no_signal.u, float)
            self.best = self._fit(every, first_guesses, no_signal.u, is_asimov=False, is_free=True)
            self.is_doubtful |= self.best.unexplained > 0
        self._best_of_asimov = self._fit(every, none, self._no_signal_u, is_asimov=True)
        if not has_data:
            self.best = no_signal = self._best_of_asimov
        self.significance = np.abs(signed_root(self.best, no_signal))

    def roots(
        self, signals: Int[np.ndarray, "tests"], mu: Float[np.ndarray, "tests"]
    ) -> Float[np.ndarray, "tests"]:
        """Give the observed data's signed root of -2 ln(likelihood ratio), for signals of mu."""
        best = take(self.best, signals)
        return signed_root(best, self._fit(signals, mu, best.u, is_asimov=False))

    def reaches(
        self, signals: Int[np.ndarray, "tests"], mu: Float[np.ndarray, "tests"]
    ) -> Float[np.ndarray, "tests"]:
        """Give that root for the Asimov data, which is the sigmas by which mu stands out."""
        best = take(self._best_of_asimov, signals)
        return signed_root(best, self._fit(signals, mu, best.u, is_asimov=True))

    def background_events(self) -> float:
        """Give the background's events, as it fits the data with no signal."""
        return float(_background_events(self._binned, self._no_signal_u[0]))

    def _fit(
        self,
        signals: Int[np.ndarray, "fits"],
        sizes: Float[np.ndarray, "fits"],
        u: Float[AnyArray, "fits nuisances"],
        is_asimov: bool,
        is_free: bool = False,
    ) -> Fits:
        """Make one fit from each of these starts, and note the signals whose fit fails."""
        requests = _Request(
            signal=signals.astype(np.int32),
            start=np.column_stack([sizes, u]),
            is_free=np.full(len(signals), is_free),
            no_signal_u=self._no_signal_u[signals],
        )
        rates = self._binned if is_asimov else self._observed
        fits = mapped(_fit, (rates, is_asimov), requests, cpu_batch=1)
        self.is_doubtful[signals[~fits.converged]] = True
        return fits


def _joined_rates(
    signals: Sequence[MassSignal], space: ParameterSpace, of_lists: bool
) -> ExactRates:
    """Gather the rates of signals from several groups, as if they were one group's masses.

    No fit reads a group's tables, since no nuisance changes a shape. So the first one's serve.
    """
    of_groups = {id(signal.group): signal.group for signal in signals}
    rates = [ExactRates.of(group, space, of_lists) for group in of_groups.values()]
    group_size = len(rates[0].masses)
    first_rows = {key: index * group_size for index, key in enumerate(of_groups)}
    rows = np.array([first_rows[id(group)] + position for group, position in signals])
    by_group = [
        (group.likelihood.components, group.masses, group.reference_events) for group in rates
    ]
    components, masses, events = jax.tree.map(lambda *parts: np.concatenate(parts)[rows], *by_group)
    likelihood = LikelihoodAtMasses(rates[0].likelihood.joint, components)
    # On the device, they need not be sent with every call.
    return eqx.filter_shard(ExactRates(likelihood, space, masses, events), local_devices()[0])


def _fit(shared: tuple[ExactRates, bool], request: _Request) -> Fits:
    """Make a single fit, to the Asimov data if `shared` says so and else to the observed ones."""
    rates, is_asimov = shared
    if is_asimov:
        background = rates.at(request.signal, jnp.asarray(request.no_signal_u)).rates.background
        data = RequestedData(recorded=background, centres=request.no_signal_u)
    else:
        data = RequestedData(recorded=None, centres=rates.space.centres)
    whole = FitRequests(request.signal, request.start, request.is_free, jnp.asarray(False), data)
    return fit_one(rates, whole)._replace(linearized=None)


@compiled
def _background_events(rates: ExactRates, u: Float[Array, "nuisances"]) -> Float[Array, ""]:
    """Add up the background in all the bins, at the point `u`."""
    return rates.at(jnp.zeros((), int), u).rates.background.sum()
