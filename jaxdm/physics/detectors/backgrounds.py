"""The kinds of background, and how a detector holds them.

One background is a sum of terms, each of which is of one of three kinds. A plain curve (a number, a
table or a function of energy) is a rate as the detector records it, on which no efficiency or
resolution acts. A `RecoilSpectrum` is nuclear recoils, which pass through the detector as a signal
does. `EventsInBins` is the expected events in each bin of a `BinnedDetector`.

A detector has no background, one, or a dictionary of named ones. Each may be wrapped in an
`UncertainBackground`. `background_rates.py` evaluates them.
"""

from collections.abc import Mapping
from typing import Any, TypeAlias, TypeGuard

import equinox as eqx
import numpy as np

from jaxdm.backend.tracing import is_traced, unchecked_copy
from jaxdm.backend.types import AnyArray, Scalar
from jaxdm.errors import InputError
from jaxdm.physics.detectors.curves import AnyCurve, Combined, CurveLike, Exponential, as_curve
from jaxdm.physics.nuclei.targets import Target, isotopes
from jaxdm.quantities.checks import non_negative, positive

BackgroundLike: TypeAlias = CurveLike
"""Backgrounds as a user may give them: curves, the classes here or `Counts`, also by name."""

Background: TypeAlias = AnyCurve
"""One background as jaxdm holds it: a term, or a `Combined` sum of terms."""

Backgrounds: TypeAlias = Background
"""All of a detector's backgrounds: None, one, or a dictionary by name. Each may be uncertain."""


class RecoilSpectrum(eqx.Module):
    """A background of nuclear recoils, such as from neutrons or neutrinos.

    A detector quenches it, smears it and applies its efficiencies, as it does to a signal.

    Args:
        rate: events / (kg day keV) of the whole target, against true recoil energy in keV. It is a
            number, a function, a `Curve`, an `Exponential`, a list of these to be added, or a
            mapping from elements to these. Without a mapping, the elements share it by mass.
    """

    rate: AnyCurve

    def __init__(self, rate: CurveLike):
        if rate is None:
            raise InputError("a RecoilSpectrum needs a rate")
        self.rate = as_curve(rate, "a recoil spectrum", non_negative, summed=True)


class EventsInBins(eqx.Module):
    """A background of a `BinnedDetector`: the expected `events` in each of its bins.

    Inside an `UncertainBackground` that no detector has taken yet, they are still as the user gave
    them, which may be as `Counts` or as a pandas column.
    """

    events: AnyArray


class UncertainBackground(eqx.Module):
    """A background whose size is known only to within a relative uncertainty.

    Fits, forecasts, studies and limits then free its number of events, with a Gaussian prior around
    what the rate gives. A prior or a value of your own for that number takes its place. The number
    counts the events in the nominal detector, so the background still follows a change of the
    detector.

    Args:
        rate: any one background that its detector takes, in the unit that it has there.
        uncertainty: the prior's standard deviation as a fraction of the expected events, such as
            0.2. It is at most 1.
    """

    rate: Background
    uncertainty: float = eqx.field(static=True)

    def __init__(self, rate: BackgroundLike, uncertainty: float):
        if rate is None or isinstance(rate, Mapping):
            raise InputError("an UncertainBackground holds one background: name each by itself")
        if is_traced(uncertainty) or np.ndim(uncertainty):
            raise InputError("a background's uncertainty is one plain number, such as 0.2")
        self.rate = EventsInBins(rate) if _is_array_or_counts(rate) else _as_sum_of_terms(rate)
        self.uncertainty = positive(uncertainty, "a background's uncertainty")
        if self.uncertainty > 1:
            raise InputError(
                f"a background's uncertainty is a fraction up to 1, not {uncertainty:g}"
            )


def _is_array_or_counts(rate: BackgroundLike) -> TypeGuard[AnyArray]:
    """Tell whether a user's `rate` is events in bins: an array, a pandas column or `Counts`.

    A list is not. It counts as a sum of terms, until a `BinnedDetector` takes it.
    """
    return hasattr(rate, "counts") or len(getattr(rate, "shape", ())) > 0


def spread_evenly(given: BackgroundLike, acceptance: Scalar) -> BackgroundLike:
    """Replace each `Counts` of a single number, in a user's backgrounds, by a flat rate.

    `acceptance` is the exposure times the width of the range, in kg day keV. The rate in events /
    (kg day keV) is then:

        rate = events / acceptance
    """
    if isinstance(given, Mapping):
        return {name: spread_evenly(part, acceptance) for name, part in given.items()}
    if isinstance(given, list | tuple):
        return [spread_evenly(part, acceptance) for part in given]
    if isinstance(given, UncertainBackground) and isinstance(given.rate, EventsInBins):
        rate = spread_evenly(given.rate.events, acceptance)
        if rate is given.rate.events:  # they were no single count
            return given
        return UncertainBackground(rate, given.uncertainty)
    # This module cannot import `Counts`, so it goes by the fields. A `Histogram` also has edges.
    counts: Any = getattr(given, "counts", ())
    if np.shape(counts) == (1,) and not hasattr(given, "edges"):
        return counts[0] / acceptance
    return given


def refuse_events_in_bins(background: Backgrounds) -> None:
    """Raise if any background is given as events in bins, which only a `BinnedDetector` takes."""
    if any(isinstance(rate, EventsInBins) for rate in by_name(background).values()):
        raise InputError(
            "a background of events in bins needs a BinnedDetector: give a table in energy as "
            "jaxdm.Curve(energies, values)"
        )


def as_backgrounds(given: BackgroundLike) -> Backgrounds:
    """Check a user's one background, or mapping from names to backgrounds, and make it a pytree."""
    if not isinstance(given, Mapping):
        return _as_one_background(given)
    if not given:
        return None
    for name, background in given.items():
        if not (isinstance(name, str) and name.isidentifier() and name[0].islower()):
            raise InputError(
                f"a background's name is a word that starts with a small letter, not {name!r}; "
                "only a RecoilSpectrum can be given per element"
            )
        if background is None:
            raise InputError(f"the background {name} is None")
    return {name: _as_one_background(given[name]) for name in sorted(given)}


def _as_one_background(given: BackgroundLike) -> Background:
    """Check one whole background. An `UncertainBackground` has checked its own rate already."""
    if isinstance(given, UncertainBackground):
        return given
    return _as_sum_of_terms(given)


def _as_sum_of_terms(given: BackgroundLike) -> Background:
    """Check one term of a background, or a list of terms, which becomes their sum."""
    if isinstance(given, UncertainBackground):
        raise InputError("an UncertainBackground cannot be part of a sum: give it a name")
    if isinstance(given, list | tuple) and given:
        return Combined(tuple(map(_as_sum_of_terms, given)), summed=True)
    if isinstance(given, RecoilSpectrum | EventsInBins):
        return given
    return as_curve(given, "the background", non_negative, summed=True)


def _in_order_of_names(background: Backgrounds) -> dict[str, Background]:
    """Return a detector's backgrounds as a sorted dictionary. One with no name gets the key ""."""
    if background is None:
        return {}
    if isinstance(background, dict):
        return {name: background[name] for name in sorted(background)}
    return {"": background}


def by_name(background: Backgrounds) -> dict[str, Background]:
    """Return a detector's backgrounds in the order of their names, without their uncertainties.

    One that has no name gets the key "".
    """
    return {
        name: entry.rate if isinstance(entry, UncertainBackground) else entry
        for name, entry in _in_order_of_names(background).items()
    }


def uncertainties(background: Backgrounds) -> list[float | None]:
    """List the relative uncertainty of each background, or None, in the order of `by_name`."""
    return [
        entry.uncertainty if isinstance(entry, UncertainBackground) else None
        for entry in _in_order_of_names(background).values()
    ]


def terms(background: Background) -> list[Background]:
    """List the terms that one background is the sum of."""
    if isinstance(background, Combined) and background.summed:
        return [term for part in background.parts for term in terms(part)]
    return [background]


def scaled(background: Backgrounds, factor: Scalar, only_events: bool = False) -> Backgrounds:
    """Multiply one background, or all of a detector's, by `factor`.

    With `only_events`, only those that are given as `EventsInBins` change. A change of the exposure
    needs that, since all the others are rates per kg day.
    """
    if isinstance(background, dict):
        return {key: scaled(entry, factor, only_events) for key, entry in background.items()}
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
    """Return the shape of the artificial background of Shan (arXiv:1403.5610), section 3.5.

    With Q in keV, and A the target's mass number averaged by mass, it is:

        exp(-Q / A^0.6) + 0.05
    """
    mass_numbers, _, mass_fractions = isotopes(target)
    mean_mass_number = float(mass_numbers @ mass_fractions)
    return Combined((Exponential(rate=1.0, scale=mean_mass_number**0.6), 0.05), summed=True)
