"""Checking the toys' templates against the likelihood that they stand in for.

Toys are simulated experiments. They are too many to be fitted with exact rates, so they use
templates: rates in a few merged bins, which are interpolated in the nuisance parameters u.

Here a few toys are drawn at a signal mu of each mass, with the best u there. They are drawn in the
likelihood's own rows: its narrow bins and modulation amplitudes. Each is fitted twice: with the
exact rates, and with the templates. The two should give the same signed root of the likelihood
ratio:

    r = sign(mu - best mu) sqrt(-2 ln [L(mu) / L(best mu)])
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxdm.errors import warn
from jaxdm.limits.profile.bins import merged
from jaxdm.limits.profile.exact import FitRequests, RequestedData, take
from jaxdm.limits.profile.fitting import FLOOR, FitData
from jaxdm.limits.profile.ratios import roots_of_requests
from jaxdm.limits.profile.toy_model import Anchor, ToyModel
from jaxdm.limits.profile.toys import MOST_CASES, Cases, roots_of_drawn_toys

_CHECKED_TOYS = 5  # for each mass
_MOST_DIFFERENCE = 0.15  # between a toy's two roots, in the median over a mass's toys


class _NarrowToys(NamedTuple):
    """One mass's toys: what each row `recorded`, and the drawn `centres` of the constraints."""

    recorded: Float[np.ndarray, "toys rows"]
    centres: Float[np.ndarray, "toys nuisances"]


def check_templates(model: ToyModel, band_edges: Sequence[Anchor] | None, seed: int) -> None:
    """Warn of the masses at which the `model`'s templates approximate the likelihood poorly.

    They are checked at its own anchors, which are the limits, and at any `band_edges`. Those are
    the weakest expected limits, where the fits have moved the shapes the farthest.
    """
    is_rough = _is_rough(model, model.anchors, seed)
    if is_rough.any():
        warn(
            f"the toys at {model.listed_masses(is_rough)} do not follow the likelihood, so the "
            "limit there cannot be trusted: use toys=0, fewer uncertain shapes, or more bins"
        )
    if band_edges is None:
        return
    has_rough_band = _is_rough(model, band_edges, seed) & ~is_rough
    if has_rough_band.any():
        warn(
            f"the weak side of the expected band at {model.listed_masses(has_rough_band)} cannot "
            "be trusted, since the toys do not follow the likelihood so far: take it from toys=0"
        )


def _is_rough(model: ToyModel, tested: Sequence[Anchor], seed: int) -> Bool[np.ndarray, "masses"]:
    """Say at which of the `tested` signals the two r differ by over 0.15, in five toys' median."""
    random = np.random.default_rng(seed)
    toys_by_mass = [_draw(model, anchor, random) for anchor in tested]
    exact = _exact_roots(model, tested, toys_by_mass)
    differences = _roots_on_templates(model, tested, toys_by_mass) - exact
    return np.median(np.abs(differences), axis=1) > _MOST_DIFFERENCE


def _draw(model: ToyModel, anchor: Anchor, random: np.random.Generator) -> _NarrowToys:
    """Draw toys at an anchor's signal.

    Bins get Poisson counts, and modulation amplitudes get Gaussian values. The centre of each
    Gaussian constraint is drawn around the anchor's u, as another calibration would measure it.
    """
    expectation, u = model.expectation_at(anchor), anchor.u
    mean = np.tile(expectation.signal + expectation.background, (_CHECKED_TOYS, 1))
    counts = random.poisson(np.maximum(mean, 0))
    amplitudes = random.normal(mean, np.sqrt(expectation.variance))
    precision = model.nuisances.precision
    sigmas = np.where(precision > 0, (precision + FLOOR) ** -0.5, 0.0)
    return _NarrowToys(
        recorded=np.where(model.rows.has_counts, counts, amplitudes),
        centres=random.normal(u, sigmas, (_CHECKED_TOYS, len(u))),
    )


def _exact_roots(
    model: ToyModel, tested: Sequence[Anchor], toys_by_mass: list[_NarrowToys]
) -> Float[np.ndarray, "masses toys"]:
    """Give each toy's r at its anchor's signal, from fits with the exact rates."""
    anchor_of_toy = [anchor for anchor in tested for _ in range(_CHECKED_TOYS)]
    data = RequestedData(
        recorded=np.vstack([toys.recorded for toys in toys_by_mass]),
        centres=np.vstack([toys.centres for toys in toys_by_mass]),
    )
    requests = FitRequests.of(
        mass_indices=np.array([anchor.mass for anchor in anchor_of_toy]),
        sizes=np.array([anchor.signal for anchor in anchor_of_toy]),
        u=np.array([anchor.u for anchor in anchor_of_toy]),
        data=data,
    )
    roots = roots_of_requests(model.prepared.signals, model.prepared.space, requests)
    return roots.reshape(len(tested), _CHECKED_TOYS)


def _roots_on_templates(
    model: ToyModel, tested: Sequence[Anchor], toys_by_mass: list[_NarrowToys]
) -> Float[np.ndarray, "masses toys"]:
    """Give each toy's r at its anchor's signal, from fits with the templates in merged bins."""
    indices = np.arange(len(tested))
    mu = np.array([anchor.signal for anchor in tested])
    u = np.array([anchor.u for anchor in tested])
    cases = Cases.at(indices, model.points(indices, mu, u))

    # The templates take the toys along the last axis. Their parameters are linear combinations of
    # the u, so the constraints' centres are converted to those.
    recorded, centres = [], []
    for index, toys in enumerate(toys_by_mass):
        in_bins = merged(toys.recorded, model.binning.labels[index], model.binning.total_bins)
        recorded.append(in_bins.T)
        centres.append(model.combinations[index].of(toys.centres).T)
    data = FitData(np.array(recorded), np.array(centres))

    roots = []
    for start in range(0, len(indices), MOST_CASES):
        batch = indices[start : start + MOST_CASES]
        roots.append(roots_of_drawn_toys(model.templates, take(cases, batch), take(data, batch)))
    return np.vstack(roots)
