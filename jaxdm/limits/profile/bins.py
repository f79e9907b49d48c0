"""The toys' bins: runs of a list's narrow bins, cut where that keeps the most information.

The likelihood has hundreds of narrow bins for each list of events, which are called rows here.
Toys are simulated experiments, and are fitted much faster in a few dozen bins. Each row gets a
label, the index of the toys' bin into which it is merged. Labels never fall from row to row.

A nuisance parameter's step is its typical scale, such as the sigma of its constraint.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxdm.limits.analysis import PreparedData
from jaxdm.limits.profile.fitting import FLOOR
from jaxdm.limits.rows import rows_by_data_set
from jaxdm.limits.tables import SEASONS

MOST_LOSS = 0.01
"""The share by which merging rows may raise the signal's error."""

_USUAL_BINS, _MOST_BINS = 32, 256  # for each list of events
_FAINTEST_RATIO = 1e-3  # of signal to background, below which an event does not change a ratio
_FLAT_PRECISION = 1e-2  # per squared step, which stands in for a flat prior


class Expectation(NamedTuple):
    """What one mass expects in the rows, with the signal at its limit.

    Attributes:
        signal, background: their events.
        variance: the variance of each row's count or amplitude.
        changes: the rows' changes for one typical step of each nuisance parameter, with the
            signal's total events held.
        is_constrained: which nuisances have a Gaussian constraint, whose sigma is one step.
    """

    signal: Float[np.ndarray, "rows"]
    background: Float[np.ndarray, "rows"]
    variance: Float[np.ndarray, "rows"]
    changes: Float[np.ndarray, "nuisances rows"]
    is_constrained: Bool[np.ndarray, "nuisances"]

    def shifts(self, labels: Int[np.ndarray, "rows"]) -> Float[np.ndarray, "nuisances bins"]:
        """Give by how many standard deviations one step of each nuisance moves each merged bin.

        This shows which combinations of the nuisances matter enough for the toys' fits to keep.
        """
        return merged(self.changes, labels) / np.sqrt(merged(self.variance, labels) + FLOOR)

    def signal_error(self, labels: Int[np.ndarray, "rows"]) -> float:
        """Give the signal's relative error in the merged bins, from the Fisher matrix:

            F = sum over bins of J J^T / variance + diag(the constraints' precisions)
            error = sqrt((F^-1)_00)

        Here J holds a bin's signal, and then its `changes`.
        """
        slopes = merged(np.vstack([self.signal, self.changes]), labels)
        information = (slopes / (merged(self.variance, labels) + FLOOR)) @ slopes.T
        precisions = np.where(self.is_constrained, 1.0, _FLAT_PRECISION)
        information += np.diag(np.append(FLOOR, precisions))
        return float(np.sqrt(np.linalg.inv(information)[0, 0]))

    def loss(self, labels: Int[np.ndarray, "rows"]) -> float:
        """Give the share by which merging the rows raises the signal's error."""
        unmerged = np.arange(len(labels))
        return self.signal_error(labels) / self.signal_error(unmerged) - 1


def merged(
    values: Shaped[np.ndarray, "*batch rows"], labels: Int[np.ndarray, "rows"], count: int = 0
) -> Float[np.ndarray, "*batch bins"]:
    """Sum the rows with each label. Empty bins are added until there are `count` of them."""
    first_rows = np.flatnonzero(np.diff(labels, prepend=-1))
    sums = np.zeros((*values.shape[:-1], max(count, labels[-1] + 1)))
    sums[..., labels[first_rows]] = np.add.reduceat(np.asarray(values, float), first_rows, axis=-1)
    return sums


class Binning(NamedTuple):
    """The toys' bins of some masses.

    Attributes:
        labels: for each mass, the bin of each row.
        total_bins: the bins of all the data sets together, which are as many for each mass.
        bins_per_list: how many of them an undated list of events has.
        losses: for each mass, the share by which these bins raise the signal's error.
    """

    labels: list[Int[np.ndarray, "rows"]]
    total_bins: int
    bins_per_list: int
    losses: Float[np.ndarray, "masses"]


def choose_bins(
    prepared: PreparedData, expectations: Sequence[Expectation], bins_per_list: int | None
) -> Binning:
    """Cut each list into so many bins or, with None, into as few as keep its information.

    With None the bins are doubled from 32, up to 256, until no mass loses more than `MOST_LOSS`.
    There is one of the `expectations` for each mass.
    """
    binning = _binning(prepared, expectations, bins_per_list or _USUAL_BINS)
    if bins_per_list:
        return binning
    while not binning.losses.max() <= MOST_LOSS and binning.bins_per_list < _MOST_BINS:
        binning = _binning(prepared, expectations, 2 * binning.bins_per_list)
    return binning


def _binning(
    prepared: PreparedData, expectations: Sequence[Expectation], bins_per_list: int
) -> Binning:
    """Label the rows of each mass for so many bins, and find what that loses."""
    labels_by_mass, losses, count = [], [], 0
    for expectation in expectations:
        labels, count = _label_all_rows(prepared, expectation, bins_per_list)
        labels_by_mass.append(labels)
        losses.append(expectation.loss(labels))
    return Binning(labels_by_mass, count, bins_per_list, np.array(losses))


def _label_all_rows(
    prepared: PreparedData, expectation: Expectation, bins_per_list: int
) -> tuple[Int[np.ndarray, "rows"], int]:
    """Give one mass's labels for the rows of all the data sets, and the number of bins.

    A data set with bins of its own keeps them. A dated list has half as many bins in each season
    as an undated one has in all.
    """
    data_sets = zip(
        rows_by_data_set(prepared.binned_likelihood), prepared.observations, strict=True
    )
    # Like data sets are stored together, so their rows need not be in the data sets' order.
    in_order_of_rows = sorted(data_sets, key=lambda data_set: data_set[0][0])
    labels, count = [], 0
    for rows, observation in in_order_of_rows:
        if not observation._can_be_binned:  # it is no list of events
            labels.append(count + np.arange(len(rows)))
            count += len(rows)
            continue
        if observation._is_dated:
            spectra, bins = np.split(rows, SEASONS), (bins_per_list + 1) // 2
        else:
            spectra, bins = [rows], bins_per_list
        for rows_of_spectrum in spectra:
            labels.append(count + _label_spectrum(expectation, rows_of_spectrum, bins))
            count += bins
    return np.concatenate(labels), count


def _label_spectrum(
    expectation: Expectation, rows: Int[np.ndarray, "rows"], bins: int
) -> Int[np.ndarray, "rows"]:
    """Give the labels from 0 to `bins` - 1 for the consecutive `rows` of one spectrum.

    Half of the cuts go where the shares of signal and backgrounds change from row to row. A bin
    loses information like its events times that change squared, so the best density of cuts is the
    cube root of that product. The other half follow the root of the events in the rows where the
    signal matters, so that toys with only a few events can still be ranked.
    """
    variance = expectation.variance[rows] + FLOOR
    # The first of these is signal / variance in each row. The others are each nuisance's
    # change / variance.
    shares = np.vstack([expectation.signal[rows], expectation.changes[:, rows]]) / variance
    # Each parameter's loss counts relative to all its information, to which a nuisance's constraint
    # adds 1.
    information = np.sum(shares**2 * variance, axis=1)
    weights = 1 / np.append(information[0] + FLOOR, 1 + information[1:])

    # These have one entry for each boundary between two rows.
    events = np.minimum(variance[1:], variance[:-1])
    losses = events * (weights @ np.diff(shares, axis=1) ** 2)
    relevant_events = np.where(shares[0, 1:] > _FAINTEST_RATIO, events, 0.0)
    cut_density = _normalized(np.cbrt(losses)) + _normalized(np.sqrt(relevant_events))

    cumulative = np.append(0.0, np.cumsum(cut_density))
    return np.minimum(cumulative / (cumulative[-1] or 1.0) * bins, bins - 1).astype(int)


def _normalized(density: Float[np.ndarray, "boundaries"]) -> Float[np.ndarray, "boundaries"]:
    """Scale a density to the sum 1, unless it is zero everywhere."""
    return density / (density.sum() or 1.0)
