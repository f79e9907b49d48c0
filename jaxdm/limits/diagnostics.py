"""Warnings that several kinds of limit share, and how a message lists masses."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxdm.backend.numerics import TINY
from jaxdm.errors import warn
from jaxdm.events.observation import Observation
from jaxdm.limits.rows import rows_by_data_set
from jaxdm.limits.signals import MassSignal

_UNLIKELY = 1e-6  # the chance of so few events, below which the background is in doubt
_LEAST_LIMIT = 2.4  # in signal events, as with no background
_MOST_LOSS = 0.08  # of a limit, in bins of twice the width. The narrow ones lose a quarter of that.


def listed_masses(masses: np.ndarray | Sequence[float]) -> str:
    """Write masses for a message, in order and each once: "10, 50 GeV"."""
    return ", ".join(f"{mass:.3g}" for mass in np.unique(masses)) + " GeV"


def warn_of_deficit(events: float, background: float) -> None:
    """Warn if the background is far too large for the data, as when a count was given as a rate."""
    if special.pdtr(events, background) < _UNLIKELY:
        warn(
            f"there are {events:g} events where the background gives {background:.3g}: check its "
            "size and its unit"
        )


def warn_of_narrow_signals(
    observations: Sequence[Observation],
    signals: Sequence[MassSignal],
    masses: Float[np.ndarray, "masses"],
) -> None:
    """Warn of masses whose signal is too narrow for the bins in which a list of events is read.

    Expected limits and simulations replace each list by narrow bins over its detector's range.
    There is one of the `observations` for each data set, and one of the `signals` for each of the
    `masses`, in GeV.
    """
    if not len(signals):
        return
    # The bins of all data sets form one vector, and a data set's "rows" are its indices in that.
    pairs = zip(observations, rows_by_data_set(signals[0].group.binned.joint), strict=True)
    rows_of_lists = [rows for observation, rows in pairs if observation._can_be_binned]
    too_narrow = [
        mass
        for mass, signal in zip(masses, signals, strict=True)
        if signal.total_events > 0 and _is_too_narrow(signal, rows_of_lists)
    ]
    if too_narrow:
        warn(
            f"the limit at {listed_masses(too_narrow)} may be too weak, since that signal lies in "
            "a few of the narrow bins that span the range: narrow the range of energies"
        )


def _is_too_narrow(signal: MassSignal, rows_of_lists: Sequence[np.ndarray]) -> bool:
    """Say whether merging the narrow bins in pairs would weaken the limit much.

    If so, the narrow bins themselves lose something too. A limit goes as 1 / sqrt(information), and
    "much" is by more than the fraction `_MOST_LOSS`. Only data sets that are lists of events count,
    whose bins are the `rows_of_lists`. Each background is taken as large as its prior allows.
    """
    information, information_in_pairs = 0.0, 0.0
    for rows in rows_of_lists:
        shares = np.asarray(signal.shares_in_rows[rows], float)
        background = np.asarray(signal.group.largest_background[rows], float)
        information += _information(shares, background)
        information_in_pairs += _information(_in_pairs(shares), _in_pairs(background))
    return information > (1 + _MOST_LOSS) ** 2 * information_in_pairs


def _in_pairs(values: Float[np.ndarray, "bins"]) -> Float[np.ndarray, "pairs"]:
    """Sum each two neighbouring bins, of which there is an even number."""
    return values[::2] + values[1::2]


def _information(shares: Float[np.ndarray, "bins"], background: Float[np.ndarray, "bins"]) -> float:
    """Give the Fisher information on the number of signal events, near the least limit s:

        I = sum over bins of f^2 / (b + s f)

    Here f is a bin's share of the signal, and b its background events.
    """
    return float(np.sum(shares**2 / (background + _LEAST_LIMIT * shares + TINY)))
