"""Posterior samples from BlackJAX's NUTS."""

import dataclasses
import importlib
import importlib.metadata
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxdm.backend.compiling import compiled
from jaxdm.backend.numerics import apply
from jaxdm.backend.precision import precision
from jaxdm.backend.types import OldNumbers
from jaxdm.errors import InputError, warn
from jaxdm.inference.likelihoods.log_posterior import LogPosterior
from jaxdm.inference.parameters.models import (
    Model,
    model_name,
    priors_in_force,
)
from jaxdm.inference.parameters.priors import Priors
from jaxdm.inference.parameters.space import ParameterSpace
from jaxdm.inference.posterior import unbounded_log_density
from jaxdm.inference.provenance import recorded
from jaxdm.inference.search.optimize import Optimum
from jaxdm.inference.search.peak import Search
from jaxdm.inference.search.rivals import squared_distance
from jaxdm.inference.solving import Data, prepare, solve
from jaxdm.inference.summaries.bands import BOUND_QUANTILES, Band, credible_band
from jaxdm.inference.summaries.evidence import Evidence, draws_by_peak, resampled, shares_of
from jaxdm.inference.summaries.other_peaks import (
    describe_peak,
    list_values,
    rivals_among,
    values_at,
)
from jaxdm.quantities.checks import whole
from jaxdm.quantities.labels import ByLabel
from jaxdm.results.csv_tables import Row, of_columns
from jaxdm.results.display import Table
from jaxdm.results.result import Interval, Result

_MOST_R_HAT = 1.05
_FOR_BAND = 2000  # draws
_LEAST_SHARE = 0.01  # of the posterior, for a peak to get a chain


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Samples(Result):
    """Draws from a posterior, in each parameter's unit.

    Attributes:
        draws: for each parameter, an array over chains and draws. As in a `Fit`, an array's
            numbers are listed one by one, and its own name gives them all.
        parameters: each one's `Interval`: the posterior's peak, and central intervals.
        r_hat, ess: each one's split R-hat and effective sample size.
        diverging: which draws ended a divergent trajectory.
        band: the credible band of f1(v).
        other_peaks, other_peak_depths: the values at each rival peak, and how far its log
            posterior lies below the highest.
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

    _BY_LABEL = ("draws", "parameters", "r_hat", "ess")

    @property
    def divergences(self) -> int:
        """How many trajectories diverged."""
        return int(self.diverging.sum())

    def to_arviz(self) -> Any:
        """The draws and divergences in ArviZ's own container."""
        arviz = _extra("arviz")
        groups = {
            "posterior": ByLabel(self.draws).gathered(),
            "sample_stats": {"diverging": self.diverging},
        }
        return (
            arviz.from_dict(**groups)
            if arviz.__version__.startswith("0.")
            else arviz.from_dict(groups)
        )

    def table(self) -> Table:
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
        header = (
            "parameter",
            "best",
            "68% from",
            "68% to",
            "95% from",
            "95% to",
            "R-hat",
            "ESS",
            "unit",
        )
        note = "{} chains of {} draws, {} divergent".format(*self.diverging.shape, self.divergences)
        rivals = zip(self.other_peaks, self.other_peak_depths, strict=True)
        others = [describe_peak(values, depth, self.unit_of) for values, depth in rivals]
        return Table(f"NUTS samples of {self.model}", header, rows, [note, *others])

    def csv_tables(self) -> dict[str, Table]:
        def diagnostics(name: str, _interval: Interval) -> Row:
            return {"r_hat": self.r_hat[name], "ess": self.ess[name]}

        chain, draw = np.indices(self.diverging.shape)
        labels = {"chain": chain, "draw": draw, "diverging": self.diverging.astype(int)}
        return {
            "": self._parameter_table(self.parameters.items(), diagnostics),
            "band": self.band._csv_table(),
            "draws": of_columns(labels, self._with_units(self.draws)),
        }

    def json_fields(self) -> dict[str, Any]:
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
    **options: Any,
) -> Samples:
    """Run vmapped NUTS `chains`. The other arguments, `options` and units are `Posterior`'s.

    It needs the extra `sample`, and warns of divergences and of chains that disagree. If the
    posterior has several peaks, they share the chains.
    """
    diagnostics = _extra("blackjax").diagnostics
    if not isinstance(key, jax.Array):
        raise InputError("the first argument is a key, such as jax.random.key(0)")
    counts = whole(draws, "draws", least=20), whole(warmup, "warmup", least=20)
    keys = jax.random.split(key, whole(chains, "chains"))
    problem, peaks = solve(prepare(data, model, priors, True, **options), search)
    peak, parts = peaks[0], draws_by_peak(problem, peaks)
    owners = _owners(shares_of(parts), chains)
    frames = [_frames(parts[i], count) for i, count in enumerate(np.bincount(owners)) if count]
    joined = _Frame(*map(np.concatenate, zip(*frames, strict=True)))
    u, diverging = jax.device_get(_chains(problem, keys, joined, *counts))
    _report_shares(problem.space, peaks[: len(parts)], shares_of(parts), u)

    space, flat = problem.space, u.reshape(-1, u.shape[-1])
    halves = u[:, : draws // 2 * 2].reshape(2 * chains, draws // 2, -1)
    r_hat, ess = (
        dict(zip(space.names, np.atleast_1d(compiled(statistic)(halves)).tolist(), strict=True))
        for statistic in (diagnostics.potential_scale_reduction, diagnostics.effective_sample_size)
    )
    if diverging.any() or not np.max([*r_hat.values()]) < _MOST_R_HAT:
        warn(
            f"{diverging.sum()} divergences and an R-hat of {np.max([*r_hat.values()]):.3g}: "
            "the samples may miss part of the posterior; raise warmup or narrow the priors"
        )
    ends = np.vstack(
        [space.numbers(peak.u), np.quantile(space.numbers(flat), BOUND_QUANTILES, axis=0)]
    )
    priors = priors_in_force(model, priors)
    setup = {"data": data, "model": model, "priors": priors, "search": search, **options}
    setup |= {"warmup": warmup, "key": jax.random.key_data(key), "precision": precision()}
    about = recorded(setup)
    about["versions"]["blackjax"] = importlib.metadata.version("blackjax")
    others = rivals_among(peaks)
    return Samples(
        model=model_name(model),
        draws=space.physical(u),
        parameters={
            name: Interval(*row) for name, row in zip(space.names, ends.T.tolist(), strict=True)
        },
        r_hat=r_hat,
        ess=ess,
        diverging=diverging,
        units=space.units,
        band=credible_band(space, peak.u, flat[:: -(-len(flat) // _FOR_BAND)]),
        other_peaks=[values_at(space, other.u) for other in others],
        other_peak_depths=[float(peak.log_posterior - other.log_posterior) for other in others],
        **about,
    )


def _owners(shares: np.ndarray, chains: int) -> np.ndarray:
    """The peak at which each chain starts: one for each that matters, then by their shares."""
    owners = [index for index in np.argsort(-shares) if shares[index] > _LEAST_SHARE][:chains]
    while len(owners) < chains:
        owners.append(np.argmax(shares * chains - np.bincount(owners, minlength=len(shares))))
    return np.sort(owners)


class _Frame(NamedTuple):
    """A chain's `start` in coordinates y in which its peak is round: z = `centre` + `root` y."""

    centre: OldNumbers
    root: OldNumbers
    start: OldNumbers


def _frames(part: Evidence, chains: int) -> tuple[np.ndarray, ...]:
    """The fields of a `_Frame` for so many chains, from the importance draws of one peak."""
    rough = np.clip(resampled(part, 500).astype(float), 1e-30, 1 - 1e-6)
    z = np.log(rough / (1 - rough))
    centre = z.mean(axis=0)
    root = np.linalg.cholesky(np.atleast_2d(np.cov(z.T)) + 1e-6 * np.eye(len(centre)))
    picks = z[np.linspace(0, len(z) - 1, chains).astype(int)]
    starts = np.linalg.solve(root, (picks - centre).T).T
    return np.tile(centre, (chains, 1)), np.tile(root, (chains, 1, 1)), starts


def _report_shares(
    space: ParameterSpace, peaks: list[Optimum], shares: np.ndarray, u: np.ndarray
) -> None:
    """Warn if the draws `u` are not shared among the peaks as the posterior is."""
    nearest = np.argmin([squared_distance(peak, u) for peak in peaks], axis=0)
    drawn = np.bincount(nearest.ravel(), minlength=len(peaks)) / nearest.size
    is_missed = (drawn == 0) & (shares > _LEAST_SHARE)
    if not is_missed.any() and np.abs(drawn - shares).max() < 0.05:
        return
    listed = "; ".join(
        f"{share:.0%} of the posterior and {seen:.0%} of the draws at "
        + list_values(values_at(space, peak.u), space.units.__getitem__)
        for peak, share, seen in zip(peaks, shares, drawn, strict=True)
        if max(share, seen) > _LEAST_SHARE
    )
    warn(
        f"the chains seldom cross between the posterior's peaks, which have {listed}: sample each "
        "with priors of its own, or take the weighted draws of fit"
    )


def _extra(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise InputError(
            f'this needs {name}: run pip install ".[sample]" in the checkout'
        ) from error


@compiled
def _chains(
    problem: LogPosterior,
    keys: Array,
    frames: _Frame,
    draws: int,
    warmup: int,
) -> tuple[Array, Array]:
    """Each chain's draws in the unit cube, and which of them diverged."""
    blackjax = _extra("blackjax")

    def chain(key: Array, frame: _Frame) -> tuple[Array, Array]:
        centre, root, start = frame

        def log_density(y: Array) -> Array:
            return unbounded_log_density(problem, centre + apply(root, y))

        for_warmup, for_draws = jax.random.split(key)
        adaptation = blackjax.window_adaptation(
            blackjax.nuts, log_density, target_acceptance_rate=0.9
        )
        (state, tuned), _ = adaptation.run(for_warmup, start, num_steps=warmup)

        def step(state: Any, key: Array) -> tuple[Any, tuple[Array, Array]]:
            state, info = blackjax.nuts(log_density, **tuned).step(key, state)
            return state, (jax.nn.sigmoid(centre + apply(root, state.position)), info.is_divergent)

        return jax.lax.scan(step, state, jax.random.split(for_draws, draws))[1]

    return jax.vmap(chain)(keys, frames)
