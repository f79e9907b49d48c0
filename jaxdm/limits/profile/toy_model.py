"""Making each mass's templates from the likelihood, and checking them against it."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxdm.backend.types import OldNumbers
from jaxdm.errors import warn
from jaxdm.events.terms import GaussianRows, PoissonBins, Term
from jaxdm.limits.analysis import LimitAnalysis
from jaxdm.limits.hypothesis import background_axes, centres, shape_axes
from jaxdm.limits.profile import directions
from jaxdm.limits.profile.bins import Expectation, merged, run_labels
from jaxdm.limits.profile.fitting import FLOOR, Linearized, Measurement, uncertainties_of
from jaxdm.limits.profile.ratios import fit_ratio, make_tasks, rates_at
from jaxdm.limits.profile.templates import Curve, Templates
from jaxdm.limits.profile.toys import MOST_CASES, Cases, given_roots
from jaxdm.limits.rows import Rows, host_rows, rows_by_data_set
from jaxdm.limits.signals import SEASONS, listed_masses

USUAL_BINS, _MOST_BINS = 32, 256
_MOST_LOSS = 0.01  # by which merging may raise the signal's error
_CHECKED_TOYS = 5
_MOST_DIFFERENCE = 0.15  # between a typical toy's root on the templates and on the likelihood


class Anchor(NamedTuple):
    """Where one mass's templates matter: at the `signal` of its limit, with the best `u` there.

    The rows of `visited` are the best uncertain numbers at other signals, from no signal on.
    """

    mass: int
    signal: float
    u: np.ndarray
    visited: np.ndarray


class ToyModel:
    """The `templates` of some masses, along a first axis in the order of their `anchors`.

    Each list of events gets so many `bins`. With None, they are as few as keep its information.
    """

    def __init__(self, analysis: LimitAnalysis, anchors: Sequence[Anchor], bins: int | None):
        self.analysis, self.anchors, space = analysis, anchors, analysis._fit_setup.space
        self.known = uncertainties_of(space)
        self.rows = host_rows(analysis._places[0].signals.binned.joint)
        self.expectations = [self._expectation(anchor) for anchor in anchors]
        self._choose_bins(bins)
        paths = [directions.profile_path(self.known, a.u, a.visited) for a in anchors]
        self.combinations = self._combinations(paths)
        by_mass = [self._templates(index, path) for index, path in enumerate(paths)]
        if not any(
            each.background.slopes[each.uncertainties.is_shape > 0].any() for each in by_mass
        ):
            by_mass = [each._replace(background=_first_node(each.background)) for each in by_mass]
        # Their number is that of all the masses, so that it decides no compilation.
        by_mass += by_mass[-1:] * (len(analysis._places[0].signals.masses) - len(by_mass))
        self.templates = jax.tree.map(lambda *fields: np.stack(fields).astype(float), *by_mass)

    def points(self, indices: np.ndarray, signals: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Rows of a signal and the numbers that toys fit, for these `indices` of the anchors."""
        numbers = [self.combinations[index].of(own) for index, own in zip(indices, u, strict=True)]
        return np.column_stack([signals, np.array(numbers)]).astype(float)

    def _rates(self, anchor: Anchor, u: np.ndarray) -> Linearized:
        masses = np.full(len(u), anchor.mass)
        return rates_at(self.analysis._places, self.analysis._fit_setup.space, masses, u)

    def _expectation(self, anchor: Anchor) -> Expectation:
        rates, slopes = jax.tree.map(lambda values: values[0], self._rates(anchor, anchor.u[None]))
        growth = slopes.signal @ np.sign(rates.signal) / (np.abs(rates.signal).sum() or 1.0)
        of_shape = anchor.signal * (slopes.signal - np.outer(growth, rates.signal))
        signal = anchor.signal * rates.signal
        return Expectation(
            signal=signal,
            background=rates.background,
            variance=self.rows.variance(signal + rates.background),
            changes=self.known.steps[:, None] * (of_shape + slopes.background),
            is_constrained=self.known.precision > 0,
        )

    def _choose_bins(self, given: int | None) -> None:
        """Set each mass's `labels`, which give every narrow row its bin, and their `count`."""
        bins = given or USUAL_BINS
        while True:
            self.labels, counts = zip(
                *(self._labels(e, bins) for e in self.expectations), strict=True
            )
            self.count, apart = counts[0], np.arange(len(self.labels[0]))
            pairs = zip(self.expectations, self.labels, strict=True)
            losses = np.array([e.signal_error(own) / e.signal_error(apart) - 1 for e, own in pairs])
            if losses.max() <= _MOST_LOSS or given or bins >= _MOST_BINS:
                break
            bins *= 2
        if losses.max() > _MOST_LOSS:
            warn(
                f"with {bins} bins, the toys at {self._masses(losses > _MOST_LOSS)} measure the "
                f"signal up to {100 * losses.max():.0f}% less well than the events do: raise bins"
            )

    def _labels(self, expectation: Expectation, bins: int) -> tuple[np.ndarray, int]:
        """A data set with bins of its own keeps them. A season has half as many as a list."""
        joint = self.analysis._places[0].signals.binned.joint
        data_sets = zip(rows_by_data_set(joint), self.analysis._observations, strict=True)
        labels, count = [], 0
        for rows, observation in sorted(data_sets, key=lambda pair: pair[0][0]):
            if not observation._can_be_binned:
                labels.append(count + np.arange(len(rows)))
                count += len(rows)
                continue
            seasons = SEASONS if observation._is_dated else 1
            in_season = -(-bins // 2) if observation._is_dated else bins
            for own in np.split(rows, seasons):
                labels.append(count + run_labels(expectation, own, in_season))
                count += in_season
        return np.concatenate(labels), count

    def _combinations(self, paths: Sequence[directions.Path]) -> list[directions.Combinations]:
        """Many constrained backgrounds or shapes change the bins in only a few ways."""
        space = self.analysis._fit_setup.space
        kinds = background_axes(space), shape_axes(space)
        groups: list[list[tuple[np.ndarray, np.ndarray]]] = [[] for _ in paths]
        for members in directions.combinable(self.known, centres(space), kinds):
            ordered = [
                directions.by_effect(
                    e.shifts(labels)[members], (path.along * self.known.steps)[members]
                )
                for e, labels, path in zip(self.expectations, self.labels, paths, strict=True)
            ]
            needed = max(count for _, count in ordered)
            for own, (columns, _) in zip(groups, ordered, strict=True):
                own.append((members, columns[:, :needed]))
        pairs = zip(self.anchors, groups, strict=True)
        return [directions.combined(self.known, anchor.u, own) for anchor, own in pairs]

    def _templates(self, index: int, path: directions.Path) -> Templates:
        combinations, labels = self.combinations[index], self.labels[index]
        exact = self._rates(self.anchors[index], path.nodes)
        rates, slopes = jax.tree.map(lambda values: merged(values, labels, self.count), exact)
        signal, background = (
            Curve(values.T, np.einsum("nur,uz->zrn", own_slopes, combinations.spread))
            for values, own_slopes in zip(rates, slopes, strict=True)
        )
        return Templates(
            nodes=combinations.of(path.nodes).T,
            along=path.along @ combinations.spread,
            signal=signal,
            background=background,
            rows=self._merged_rows(labels),
            uncertainties=combinations.uncertainties,
        )

    def _merged_rows(self, labels: np.ndarray) -> Rows:
        """One term for each run of bins that count events, or that hold amplitudes."""
        is_amplitude = merged(~self.rows.has_counts, labels, self.count) > 0
        inverse_errors = merged(self.rows.inverse_errors, labels, self.count)
        terms: list[Term] = []
        for are_amplitudes, run in itertools.groupby(range(self.count), is_amplitude.__getitem__):
            own: OldNumbers = inverse_errors[list(run)]
            zeros = 0 * own
            terms.append(GaussianRows(zeros, zeros, own) if are_amplitudes else PoissonBins(zeros))
        return Rows(tuple(terms))

    def check(self) -> None:
        """Fit a few toys at each limit on the templates and on the likelihood, and compare."""
        random = np.random.default_rng(self.analysis.seed)
        drawn = [self._narrow_toys(index, random) for index in range(len(self.anchors))]
        masses = np.array([anchor.mass for anchor in self.anchors])
        signals = np.array([anchor.signal for anchor in self.anchors])
        u = np.array([anchor.u for anchor in self.anchors])
        indices = np.arange(len(self.anchors))
        of_toys, all_toys = (
            indices.repeat(_CHECKED_TOYS),
            jax.tree.map(lambda *rows: np.vstack(rows), *drawn),
        )
        tasks = make_tasks(masses[of_toys], signals[of_toys], u[of_toys], all_toys)
        exact = fit_ratio(self.analysis._places, self.analysis._fit_setup.space, tasks)

        points = self.points(indices, signals, u)
        cases = Cases(indices, points, points, np.zeros(len(indices), bool))
        data = Measurement(
            np.array([merged(drawn[i].recorded, self.labels[i], self.count).T for i in indices]),
            np.array([self.combinations[i].of(drawn[i].centres).T for i in indices]),
        )
        on_templates = [
            given_roots(self.templates, *jax.tree.map(lambda x, own=own: x[own], (cases, data)))
            for own in np.split(indices, indices[MOST_CASES::MOST_CASES])
        ]
        differences = np.vstack(on_templates) - exact.reshape(len(indices), -1)
        if (is_rough := np.median(np.abs(differences), axis=1) > _MOST_DIFFERENCE).any():
            warn(
                f"the toys at {self._masses(is_rough)} do not follow the likelihood, so the "
                "limit there cannot be trusted: use toys=0, fewer uncertain shapes, or more bins"
            )

    def _narrow_toys(self, index: int, random: np.random.Generator) -> Measurement:
        expectation, u = self.expectations[index], self.anchors[index].u
        mean = np.tile(expectation.signal + expectation.background, (_CHECKED_TOYS, 1))
        counts = random.poisson(np.maximum(mean, 0))
        amplitudes = random.normal(mean, np.sqrt(expectation.variance))
        sigma = np.where(self.known.precision > 0, (self.known.precision + FLOOR) ** -0.5, 0.0)
        return Measurement(
            np.where(self.rows.has_counts, counts, amplitudes),
            random.normal(u, sigma, (_CHECKED_TOYS, len(u))),
        )

    def _masses(self, is_meant: np.ndarray) -> str:
        return listed_masses(self.analysis.masses[[a.mass for a in self.anchors]][is_meant])


def _first_node(curve: Curve) -> Curve:
    return Curve(curve.values[..., :1], curve.slopes[..., :1])
