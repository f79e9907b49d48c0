"""Backgrounds: as a detector records them, or as nuclear recoils that it has yet to measure."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdm.backend.numerics import energy_nodes
from jaxdm.backend.tracing import is_traced, unchecked_copy
from jaxdm.backend.types import Scalar
from jaxdm.errors import InputError
from jaxdm.physics.detectors.curves import Combined, Exponential, as_curve, evaluate, pieces
from jaxdm.physics.nuclei.targets import Target, isotopes
from jaxdm.quantities.checks import non_negative, positive

_PANELS, _PANELS_FOR_LINES = 128, 2048  # a function or a table may hold narrow lines


class RecoilSpectrum(eqx.Module):
    """A background of nuclear recoils, such as from neutrons or neutrinos.

    `rate` is in events / (kg day keV) of the whole target, against true recoil energy in keV: a
    number, a function, a `Curve`, an `Exponential`, a list to be added, or a mapping from
    elements to these. Without a mapping, the elements share it by mass. A detector quenches it,
    smears it and applies its efficiencies, as it does to a signal.
    """

    rate: Any

    def __init__(self, rate: Any):
        if rate is None:
            raise InputError("a RecoilSpectrum needs a rate")
        self.rate = as_curve(rate, "a recoil spectrum", non_negative, summed=True)


class EventsInBins(eqx.Module):
    """A background of a `BinnedDetector`: the expected `events` in each bin."""

    events: Any


class UncertainBackground(eqx.Module):
    """A background whose size is known to within a relative `uncertainty`, such as 0.2.

    `rate` is any background that its detector takes, in its unit. Fits, forecasts, studies and
    limits then free its number of events, with a Gaussian prior around what the rate gives. A prior
    or a value of your own for that number takes its place. The number counts the events in the
    nominal detector, so the background still follows a change of the detector.
    """

    rate: Any
    uncertainty: float = eqx.field(static=True)

    def __init__(self, rate: Any, uncertainty: float):
        if rate is None or isinstance(rate, Mapping):
            raise InputError("an UncertainBackground holds one background: name each by itself")
        if is_traced(uncertainty) or np.ndim(uncertainty):
            raise InputError("a background's uncertainty is one plain number, such as 0.2")
        self.rate = EventsInBins(rate) if _is_in_bins(rate) else _one(rate)
        self.uncertainty = positive(uncertainty, "a background's uncertainty")
        if self.uncertainty > 1:
            raise InputError(
                f"a background's uncertainty is a fraction up to 1, not {uncertainty:g}"
            )


def _is_in_bins(rate: Any) -> bool:
    """Whether it is an array or `Counts`. A list is a sum, until a `BinnedDetector` takes it."""
    return hasattr(rate, "counts") or len(getattr(rate, "shape", ())) > 0


def spread_evenly(given: Any, acceptance: Scalar) -> Any:
    """With a flat rate in the place of each single count. `acceptance` is in kg day keV."""
    if isinstance(given, Mapping):
        return {name: spread_evenly(part, acceptance) for name, part in given.items()}
    if isinstance(given, list | tuple):
        return [spread_evenly(part, acceptance) for part in given]
    if isinstance(given, UncertainBackground) and isinstance(given.rate, EventsInBins):
        rate = spread_evenly(given.rate.events, acceptance)
        return given if rate is given.rate.events else UncertainBackground(rate, given.uncertainty)
    if np.shape(getattr(given, "counts", ())) == (1,) and not hasattr(given, "edges"):
        return given.counts[0] / acceptance
    return given


def refuse_events_in_bins(background: Any) -> None:
    if any(isinstance(rate, EventsInBins) for rate in by_name(background).values()):
        raise InputError(
            "a background of events in bins needs a BinnedDetector: give a table in energy as "
            "jaxdm.Curve(energies, values)"
        )


def events_in_bins(background: Any, bins: int) -> Array:
    """Those of one background, which are none for a spectrum of recoils."""
    return (
        jnp.asarray(background.events) if isinstance(background, EventsInBins) else jnp.zeros(bins)
    )


def as_background(given: Any) -> Any:
    """One background, or a mapping from names to backgrounds, as a pytree."""
    if not isinstance(given, Mapping):
        return _named_one(given)
    for name, part in given.items():
        if not (isinstance(name, str) and name.isidentifier() and name[0].islower()):
            raise InputError(
                f"a background's name is a word that starts with a small letter, not {name!r}; "
                "only a RecoilSpectrum can be given per element"
            )
        if part is None:
            raise InputError(f"the background {name} is None")
    return {name: _named_one(given[name]) for name in sorted(given)} or None


def _named_one(given: Any) -> Any:
    return given if isinstance(given, UncertainBackground) else _one(given)


def _one(given: Any) -> Any:
    if isinstance(given, UncertainBackground):
        raise InputError("an UncertainBackground cannot be part of a sum: give it a name")
    if isinstance(given, list | tuple) and given:
        return Combined(tuple(map(_one, given)), summed=True)
    if isinstance(given, RecoilSpectrum | EventsInBins):
        return given
    return as_curve(given, "the background", non_negative, summed=True)


def _as_given(background: Any) -> dict[str, Any]:
    if isinstance(background, dict):
        return dict(sorted(background.items()))
    return {} if background is None else {"": background}


def by_name(background: Any) -> dict[str, Any]:
    """The rate of each background of a detector. One without a name has the key ""."""
    return {
        name: part.rate if isinstance(part, UncertainBackground) else part
        for name, part in _as_given(background).items()
    }


def uncertainties(background: Any) -> list[float | None]:
    """The relative uncertainty that each of them states, in the same order."""
    return [
        part.uncertainty if isinstance(part, UncertainBackground) else None
        for part in _as_given(background).values()
    ]


def terms(background: Any) -> list[Any]:
    """What one background is the sum of."""
    if isinstance(background, Combined) and background.summed:
        return [term for part in background.parts for term in terms(part)]
    return [background]


def recorded_terms(background: Any) -> list[Any]:
    return [
        term for term in terms(background) if not isinstance(term, RecoilSpectrum | EventsInBins)
    ]


def recoil_terms(background: Any) -> list[Any]:
    return [term.rate for term in terms(background) if isinstance(term, RecoilSpectrum)]


def recorded_rate(background: Any, energy: Array) -> Array:
    """The part that is given as recorded, in events / (kg day keV)."""
    return sum((evaluate(t, energy) for t in recorded_terms(background)), jnp.zeros_like(energy))


def may_hold_lines(background: Any) -> bool:
    """Whether a part that is given as recorded is a function or a table."""
    parts = [p for term in recorded_terms(background) for p in pieces(term, (), "the background")]
    return any(callable(part) and not isinstance(part, Exponential) for part in parts)


def recorded_counts(background: Any, bins: Array, detail: int) -> Array:
    """Its integral between each pair of energies, with `detail` times the usual nodes."""
    in_all = _PANELS_FOR_LINES if may_hold_lines(background) else _PANELS
    panels = detail * -(-in_all // len(bins))

    def count(low: Array, high: Array) -> Array:
        nodes, weights = energy_nodes(low, high, panels)
        return jnp.sum(weights * recorded_rate(background, nodes))

    return jax.vmap(count)(*bins.T)


def recoil_rate(background: Any, target: Target, element: str | None, true: Array) -> Array:
    """The recoils of one element, or of all, in events / (kg day keV) of the whole target."""

    def of(rate: Any, symbol: str) -> Any:
        if isinstance(rate, dict):
            return evaluate(rate[symbol], true) if symbol in rate else 0.0
        if isinstance(rate, Combined) and rate.summed:
            return sum(of(part, symbol) for part in rate.parts)
        return float(isotopes(target, symbol)[2].sum()) * evaluate(rate, true)

    symbols = [element] if element else target.elements
    return sum((of(r, s) for r in recoil_terms(background) for s in symbols), jnp.zeros_like(true))


def scaled(background: Any, factor: Scalar, only_events: bool = False) -> Any:
    """All of a detector's backgrounds times a `factor`, or only those that are given in events."""
    if isinstance(background, dict):
        return {key: scaled(part, factor, only_events) for key, part in background.items()}
    if isinstance(background, UncertainBackground):
        return unchecked_copy(background, {"rate": scaled(background.rate, factor, only_events)})
    if isinstance(background, EventsInBins):
        return EventsInBins(background.events * factor)
    if only_events:
        return background
    if isinstance(background, RecoilSpectrum):
        return RecoilSpectrum(scaled(background.rate, factor))
    if isinstance(background, Combined) and background.summed:
        return Combined(tuple(scaled(part, factor) for part in background.parts), summed=True)
    return Combined((background, factor), summed=False)


def paper_background(target: Target) -> Combined:
    """The shape of the paper's background: exp(-Q / A^0.6) + 0.05, with Q in keV."""
    mass_number, _, share = isotopes(target)
    return Combined((Exponential(1.0, float(mass_number @ share) ** 0.6), 0.05), summed=True)
