"""Draws from a posterior by Markov chains, with their diagnostics.

`chains.py` starts and runs the chains. They give points u of the unit cube, where each free
number's prior range is mapped onto [0, 1]. This file checks those, and turns them into `Samples`.
"""

import dataclasses
import importlib.metadata
import math
from collections.abc import Callable
from typing import Any, Unpack

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxdm.backend.compiling import compiled
from jaxdm.backend.precision import precision
from jaxdm.errors import InputError, warn
from jaxdm.inference.parameters.models import Model, model_name, priors_in_force
from jaxdm.inference.parameters.priors import Priors
from jaxdm.inference.parameters.space import ParameterSpace
from jaxdm.inference.provenance import recorded
from jaxdm.inference.search.optimize import Optimum
from jaxdm.inference.search.peak import Search
from jaxdm.inference.search.rivals import squared_distance
from jaxdm.inference.solving import Data, prepare, solve
from jaxdm.inference.summaries.bands import BOUND_QUANTILES, Band, credible_band
from jaxdm.inference.summaries.chains import LEAST_SHARE, chain_starts, import_extra, run_chains
from jaxdm.inference.summaries.evidence import draws_by_peak, shares_of
from jaxdm.inference.summaries.options import PosteriorOptions
from jaxdm.inference.summaries.other_peaks import (
    describe_peak,
    list_values,
    rivals_among,
    values_at,
)
from jaxdm.quantities.checks import whole_number
from jaxdm.quantities.labels import ByLabel
from jaxdm.results.csv_tables import Row, table_of_columns
from jaxdm.results.display import Table
from jaxdm.results.result import Interval, Result

_MOST_R_HAT = 1.05  # beyond which the chains disagree
_MOST_SHARE_ERROR = 0.05  # between a peak's share of the draws and its share of the posterior
_MOST_FOR_BAND = 2000  # draws


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Samples(Result):
    """Draws from a posterior with their diagnostics, as `sample` gives them.

    Values are in each parameter's unit. As in a `Fit`, an array's numbers are listed one by one,
    and its own name gives them all.

    Attributes:
        model: the name of the halo model.
        draws: for each free number, an array of the shape (chains, draws).
        parameters: each one's `Interval`: the posterior's peak, and central intervals.
        r_hat, ess: each one's split R-hat, which is near 1 if the chains agree, and its effective
            sample size.
        diverging: which draws ended a divergent trajectory, in the shape (chains, draws).
        band: the credible band of the speed distribution f1(v).
        other_peaks, other_peak_depths: the values at each lower peak within 5 sigma of the
            highest, and how far its log posterior lies below that one's.
        units: the unit of each free number.
    """

    model: str
    draws: dict[str, np.ndarray]
    parameters: dict[str, Interval]
    r_hat: dict[str, float]
    ess: dict[str, float]
    diverging: np.ndarray
    band: Band
    other_peaks: list[dict[str, float]] = dataclasses.field(default_factory=list)
    other_peak_depths: list[float] = dataclasses.field(default_factory=list)
    units: dict[str, str] = dataclasses.field(default_factory=dict)

    # In these fields, `Result` lets an array's own name give the entries of all its numbers.
    _BY_LABEL = ("draws", "parameters", "r_hat", "ess")

    @property
    def divergences(self) -> int:
        """The number of trajectories that diverged."""
        return int(self.diverging.sum())

    def to_arviz(self) -> Any:
        """Give the draws and the divergences in ArviZ's own container. This needs ArviZ."""
        arviz = import_extra("arviz")
        groups = {
            "posterior": ByLabel(self.draws).gathered(),
            "sample_stats": {"diverging": self.diverging},
        }
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups)
        return arviz.from_dict(groups)

    def table(self) -> Table:
        """Make the printed table, with each number's intervals and diagnostics."""
        rows = [
            (
                name,
                *dataclasses.astuple(interval),
                self.r_hat[name],
                self.ess[name],
                self.unit_of(name),
            )
            for name, interval in self.parameters.items()
        ]
        ranges = ("68% from", "68% to", "95% from", "95% to")
        header = ("parameter", "best", *ranges, "R-hat", "ESS", "unit")
        chains, draws = self.diverging.shape
        notes = [f"{chains} chains of {draws} draws, {self.divergences} divergent"]
        for values, depth in zip(self.other_peaks, self.other_peak_depths, strict=True):
            notes.append(describe_peak(values, depth, self.unit_of))
        return Table(f"NUTS samples of {self.model}", header, rows, notes)

    def csv_tables(self) -> dict[str, Table]:
        """Make the tables for CSV: the intervals with their diagnostics, `band` and `draws`."""

        def diagnostics(name: str, _interval: object) -> Row:
            """Give one number's R-hat and effective sample size, as further CSV columns."""
            return {"r_hat": self.r_hat[name], "ess": self.ess[name]}

        chain, draw = np.indices(self.diverging.shape)
        labels = {"chain": chain, "draw": draw, "diverging": self.diverging.astype(int)}
        return {
            "": self._parameter_table(self.parameters.items(), diagnostics),
            "band": self.band._csv_table(),
            "draws": table_of_columns(labels, self._with_units(self.draws)),
        }

    def json_fields(self) -> dict[str, Any]:
        """Give the JSON form, which leaves out the draws and the band."""
        fields = self._fields("model", "seed", "r_hat", "ess", "divergences")
        fields |= self._fields("other_peaks", "other_peak_depths")
        return fields | {"parameters": self._parameter_json(self.parameters)}


def sample(
    key: Array,
    data: Data,
    model: Model,
    priors: Priors | None = None,
    *,
    draws: int = 1000,
    warmup: int = 500,
    chains: int = 4,
    search: Search | None = None,
    **options: Unpack[PosteriorOptions],
) -> Samples:
    """Draw from a halo model's posterior with BlackJAX's No-U-Turn Sampler (NUTS).

    It needs the extra `sample`, and warns of divergences and of chains that disagree. If the
    posterior has several peaks, they share the chains.

    Args:
        key: the random key, from `jax.random.key`.
        data: `Points`, one `DataSet` or several, or a `Likelihood`, as in `Posterior`.
        model: a halo class, a function from named parameters to a halo, or a fixed halo.
        priors: a prior for each free parameter, or a value that fixes one, in the parameter's
            unit. `Posterior` lists the parameters.
        draws: how many each chain keeps; at least 20.
        warmup: the steps in which each chain tunes itself first; at least 20.
        chains: how many run, all in one `vmap`.
        search: a `Search`, for the peaks at which the chains start.
        **options: the keyword arguments of `Posterior`.

    Returns:
        `Samples`, with an array of the shape (chains, draws) for each free number, in its unit.
    """
    diagnostics = import_extra("blackjax").diagnostics
    if not isinstance(key, jax.Array):
        raise InputError("the first argument is a key, such as jax.random.key(0)")
    draws = whole_number(draws, "draws", least=20)
    warmup = whole_number(warmup, "warmup", least=20)
    chains = whole_number(chains, "chains")
    keys = jax.random.split(key, chains)
    need_free = True
    posterior, peaks = solve(prepare(data, model, priors, need_free, **options), search)
    space, peak = posterior.space, peaks[0]

    by_peak = draws_by_peak(posterior, peaks)
    starts = chain_starts(by_peak, chains)
    u, diverging = jax.device_get(run_chains(posterior, keys, starts, draws, warmup))
    _check_shares(space, peaks[: len(by_peak)], shares_of(by_peak), u)
    r_hat = _on_split_chains(diagnostics.potential_scale_reduction, space, u)
    ess = _on_split_chains(diagnostics.effective_sample_size, space, u)
    _check_convergence(r_hat, diverging)

    pooled = u.reshape(-1, u.shape[-1])
    thinned = pooled[:: math.ceil(len(pooled) / _MOST_FOR_BAND)]
    others = rivals_among(peaks)
    priors = priors_in_force(model, priors)
    setup = {"data": data, "model": model, "priors": priors, "search": search, **options}
    setup |= {"warmup": warmup, "key": jax.random.key_data(key), "precision": precision()}
    about = recorded(setup)
    about["versions"]["blackjax"] = importlib.metadata.version("blackjax")
    return Samples(
        model=model_name(model),
        draws=space.physical(u),
        parameters=_central_intervals(space, peak, pooled),
        r_hat=r_hat,
        ess=ess,
        diverging=diverging,
        units=space.units,
        band=credible_band(space, peak.u, thinned),
        other_peaks=[values_at(space, other.u) for other in others],
        other_peak_depths=[float(peak.log_posterior - other.log_posterior) for other in others],
        **about,
    )


def _central_intervals(
    space: ParameterSpace, peak: Optimum, u: Float[np.ndarray, "draws parameters"]
) -> dict[str, Interval]:
    """Give each number's value at the peak, and its central intervals over the draws."""
    ends = np.quantile(space.numbers(u), BOUND_QUANTILES, axis=0)
    by_number = np.vstack([space.numbers(peak.u), ends]).T.tolist()
    return {name: Interval(*row) for name, row in zip(space.names, by_number, strict=True)}


def _on_split_chains(
    statistic: Callable[[np.ndarray], Array],
    space: ParameterSpace,
    u: Float[np.ndarray, "chains draws parameters"],
) -> dict[str, float]:
    """Give a diagnostic for each number, with the two halves of each chain as separate chains.

    The `statistic` is BlackJAX's R-hat or effective sample size. It is computed on each number's
    axis of the unit cube, and not on its values.
    """
    chains, half = len(u), u.shape[1] // 2
    halves = u[:, : 2 * half].reshape(2 * chains, half, -1)
    values = np.atleast_1d(compiled(statistic)(halves))
    return dict(zip(space.names, values.tolist(), strict=True))


def _check_convergence(
    r_hat: dict[str, float], diverging: Bool[np.ndarray, "chains draws"]
) -> None:
    """Warn if a trajectory diverged, or if any R-hat is too large or NaN."""
    worst = np.max(list(r_hat.values()))
    if diverging.any() or not worst < _MOST_R_HAT:
        warn(
            f"{diverging.sum()} divergences and an R-hat of {worst:.3g}: "
            "the samples may miss part of the posterior; raise warmup or narrow the priors"
        )


def _check_shares(
    space: ParameterSpace,
    peaks: list[Optimum],
    shares: Float[np.ndarray, "peaks"],
    u: Float[np.ndarray, "chains draws parameters"],
) -> None:
    """Warn unless the draws are divided among the peaks as the posterior's `shares` are.

    A draw belongs to the nearest peak, with each distance in that peak's standard deviations.
    """
    nearest_peak = np.argmin([squared_distance(peak, u) for peak in peaks], axis=0)
    drawn_shares = np.bincount(nearest_peak.ravel(), minlength=len(peaks)) / nearest_peak.size
    is_missed = (drawn_shares == 0) & (shares > LEAST_SHARE)
    if not is_missed.any() and np.abs(drawn_shares - shares).max() < _MOST_SHARE_ERROR:
        return
    listed = "; ".join(
        f"{share:.0%} of the posterior and {drawn:.0%} of the draws at "
        + list_values(values_at(space, peak.u), lambda name: space.units[name])
        for peak, share, drawn in zip(peaks, shares, drawn_shares, strict=True)
        if max(share, drawn) > LEAST_SHARE
    )
    warn(
        f"the chains seldom cross between the posterior's peaks, which have {listed}: sample each "
        "with priors of its own, or take the weighted draws of fit"
    )
