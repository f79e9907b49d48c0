"""Making each mass's templates, the cheap rates with which toys are drawn and fitted.

Toys are simulated experiments. Their model simplifies the likelihood in three ways, each tuned at
an anchor, the fit of the data at the asymptotic limit. The likelihood's rows, which are narrow bins
or modulation amplitudes, are merged into a few bins (`bins.py`). The rates are exact only at the
nodes of one path through the nuisance parameters u (`path.py`). And many nuisances of one kind are
replaced by a few combinations of them (`combinations.py`).

A shape is a nuisance that does more than multiply the signal or a background. A nuisance's step is
its typical scale, such as the sigma of its constraint.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxdm.backend.types import AnyArray
from jaxdm.errors import warn
from jaxdm.events.terms import GaussianRows, PoissonBins, Term
from jaxdm.limits.diagnostics import listed_masses
from jaxdm.limits.nuisances import background_axes, prior_centres, shape_axes
from jaxdm.limits.profile.bins import MOST_LOSS, Expectation, choose_bins, merged
from jaxdm.limits.profile.combinations import (
    Combinations,
    Rotation,
    combinable,
    combine,
    principal_combinations,
)
from jaxdm.limits.profile.exact import rates_in_bins, take
from jaxdm.limits.profile.fitting import LinearizedRates, Nuisances
from jaxdm.limits.profile.path import ProfilePath, profile_path
from jaxdm.limits.profile.profiles import Profiles
from jaxdm.limits.profile.templates import NodeRates, Templates
from jaxdm.limits.rows import FlatRows


class Anchor(NamedTuple):
    """Where one mass's templates must be accurate.

    Attributes:
        mass: the mass's index in the analysis.
        signal: its asymptotic limit in events.
        u: the best nuisances at that signal.
        visited: the best nuisances at all the signals that were tested, starting with no signal.
    """

    mass: int
    signal: float
    u: Float[np.ndarray, "nuisances"]
    visited: Float[np.ndarray, "points nuisances"]


class ToyModel:
    """The templates of some masses. Lists and first axes are in the order of the `anchors`.

    Attributes:
        prepared, rows: the data and the signals, and the rows of their binned likelihood.
        anchors: where each mass's templates are tuned.
        nuisances: the bounds and the constraints of u.
        expectations: what each mass expects in the rows at its anchor.
        binning: how each mass's rows are merged into the toys' bins.
        combinations: each mass's map from u to the parameters that its toys fit.
        templates: the rates of all the masses, stacked.
    """

    def __init__(self, profiles: Profiles, anchors: Sequence[Anchor], bins_per_list: int | None):
        """Choose the toys' bins and parameters, and compute the templates at the `anchors`.

        `profiles` supplies the data's likelihood. `bins_per_list` is the number of bins for each
        undated list of events. If it is None, they get as few as keep their information.
        """
        self.prepared, self.rows, self.anchors = profiles.prepared, profiles.rows, anchors
        self._masses = profiles.analysis.masses[[anchor.mass for anchor in anchors]]
        self.nuisances = Nuisances.of(self.prepared.space)
        self.expectations = [self.expectation_at(anchor) for anchor in anchors]
        self.binning = choose_bins(self.prepared, self.expectations, bins_per_list)
        self._warn_of_lost_information()

        paths = [profile_path(self.nuisances, anchor.u, anchor.visited) for anchor in anchors]
        self.combinations = self._choose_combinations(paths)
        by_mass = [self._make_templates(index, path) for index, path in enumerate(paths)]
        if not any(map(_has_shaped_background, by_mass)):
            by_mass = [_with_linear_background(templates) for templates in by_mass]
        # The stack is padded to the number of all the masses, so that nothing is compiled again.
        padding = len(self.prepared.signals[0].group.masses) - len(by_mass)
        by_mass += [by_mass[-1]] * padding
        self.templates: Templates = jax.tree.map(
            lambda *fields: np.stack(fields).astype(float), *by_mass
        )

    def points(
        self,
        indices: Int[np.ndarray, "points"],
        mu: Float[np.ndarray, "points"],
        u: Float[AnyArray, "points nuisances"],
    ) -> Float[np.ndarray, "points parameters"]:
        """Convert signals `mu` and nuisances `u` to the parameters that toys fit, point by point.

        Each result is (mu, z), where z are the combinations of that point's `u`. They differ from
        mass to mass, so the `indices` say which anchor each point belongs to.
        """
        pairs = zip(indices, np.asarray(u), strict=True)
        fitted = [self.combinations[index].of(point) for index, point in pairs]
        return np.column_stack([mu, np.array(fitted)]).astype(float)

    def listed_masses(self, is_listed: Bool[np.ndarray, "anchors"]) -> str:
        """Write the masses of some anchors for a message."""
        return listed_masses(self._masses[is_listed])

    def _exact_rates(
        self, anchor: Anchor, u: Float[np.ndarray, "points nuisances"]
    ) -> LinearizedRates:
        """Give the signal and the background in each row, and their derivatives by `u`.

        They are exact, for the anchor's mass, and have a first axis for the points. The signal is
        still to be multiplied by its number of events.
        """
        masses = np.full(len(u), anchor.mass)
        return rates_in_bins(self.prepared.signals, self.prepared.space, masses, u)

    def expectation_at(self, anchor: Anchor) -> Expectation:
        """Give the rows' events at an anchor, and how one step of each nuisance changes them."""
        rates, slopes = take(self._exact_rates(anchor, anchor.u[None]), 0)
        # A fit would undo a change of the signal's total, so only that of its shape is kept.
        total = np.abs(rates.signal).sum() or 1.0
        log_slopes_of_total = slopes.signal @ np.sign(rates.signal) / total
        shape_slopes = anchor.signal * (slopes.signal - np.outer(log_slopes_of_total, rates.signal))

        signal = anchor.signal * np.asarray(rates.signal)
        background = np.asarray(rates.background)
        changes = self.nuisances.steps[:, None] * (shape_slopes + slopes.background)
        return Expectation(
            signal=signal,
            background=background,
            variance=self.rows.variance(signal + background),
            changes=np.asarray(changes),
            is_constrained=np.asarray(self.nuisances.precision > 0),
        )

    def _warn_of_lost_information(self) -> None:
        """Warn of the masses where merging rows raises the signal's error by over `MOST_LOSS`."""
        bins, losses = self.binning.bins_per_list, self.binning.losses
        if losses.max() > MOST_LOSS:
            warn(
                f"with {bins} bins, the toys at {self.listed_masses(losses > MOST_LOSS)} measure "
                f"the signal up to {100 * losses.max():.0f}% less well than the events do: raise "
                "bins"
            )

    def _choose_combinations(self, paths: Sequence[ProfilePath]) -> list[Combinations]:
        """Choose what each mass's toys fit. Backgrounds and shapes are combined separately."""
        space = self.prepared.space
        kinds = background_axes(space), shape_axes(space)
        rotations_by_kind = [
            self._rotations(members, paths)
            for members in combinable(self.nuisances, prior_centres(space), kinds)
        ]
        return [
            combine(self.nuisances, anchor.u, [by_mass[index] for by_mass in rotations_by_kind])
            for index, anchor in enumerate(self.anchors)
        ]

    def _rotations(
        self, members: Int[np.ndarray, "members"], paths: Sequence[ProfilePath]
    ) -> list[Rotation]:
        """Find each mass's strongest combinations of the nuisances whose indices are `members`.

        These are principal components. With S_ib the standard deviations by which one step of
        nuisance i moves bin b, they are the eigenvectors of S S^T with the largest eigenvalues,
        except that the direction of the mass's path comes first. The toys fit them in place of
        the `members`.

        Every mass keeps as many as the one that needs the most, so that their arrays can be
        stacked.
        """
        columns_by_mass, most_needed = [], 0
        for index, path in enumerate(paths):
            shifts = self.expectations[index].shifts(self.binning.labels[index])
            direction = path.along * np.asarray(self.nuisances.steps)
            columns, needed = principal_combinations(shifts[members], direction[members])
            columns_by_mass.append(columns)
            most_needed = max(most_needed, needed)
        return [Rotation(members, columns[:, :most_needed]) for columns in columns_by_mass]

    def _make_templates(self, index: int, path: ProfilePath) -> Templates:
        """Compute one mass's exact rates at the nodes of its path, in the toys' bins."""
        combinations, labels = self.combinations[index], self.binning.labels[index]
        in_rows = self._exact_rates(self.anchors[index], path.nodes)
        rates, slopes = jax.tree.map(
            lambda values: merged(values, labels, self.binning.total_bins), in_rows
        )

        def at_nodes(values: np.ndarray, slopes_by_u: np.ndarray) -> NodeRates:
            """Put the nodes last, and turn the slopes by u into slopes by the fitted combinations.

            The indices are n for the nodes, r for the bins and z for the combinations.
            """
            return NodeRates(values.T, np.einsum("nur,uz->zrn", slopes_by_u, combinations.to_u))

        return Templates(
            nodes=combinations.of(path.nodes).T,
            along=path.along @ combinations.to_u,
            signal=at_nodes(rates.signal, slopes.signal),
            background=at_nodes(rates.background, slopes.background),
            rows=self._terms_of_bins(labels),
            nuisances=combinations.nuisances,
        )

    def _terms_of_bins(self, labels: Int[np.ndarray, "rows"]) -> FlatRows:
        """Give the form of ln L in the toys' bins, where `labels` are the bin of each row.

        Each run of bins that count events gets a Poisson term, and each run of modulation
        amplitudes a Gaussian one. The terms hold zeros in the place of data, which each toy
        supplies.
        """
        count = self.binning.total_bins
        is_amplitude = merged(~self.rows.has_counts, labels, count) > 0
        inverse_errors = merged(self.rows.inverse_errors, labels, count)
        terms: list[Term] = []
        for are_amplitudes, run in itertools.groupby(range(count), lambda i: is_amplitude[i]):
            of_run = inverse_errors[list(run)]
            zeros = 0 * of_run
            if are_amplitudes:
                terms.append(GaussianRows(zeros, zeros, of_run))  # type: ignore[arg-type, unused-ignore]
            else:
                terms.append(PoissonBins(zeros))
        return FlatRows(tuple(terms))


def _has_shaped_background(templates: Templates) -> bool:
    """Say whether the background depends on any shape nuisance.

    If not, it is linear in the nuisances, and its value and slopes at one node describe it exactly.
    """
    return bool(templates.background.slopes[templates.nuisances.is_shape > 0].any())


def _with_linear_background(templates: Templates) -> Templates:
    """Keep only the background's first node, which is enough if it is linear in the nuisances."""
    values, slopes = templates.background
    return templates._replace(background=NodeRates(values[..., :1], slopes[..., :1]))
