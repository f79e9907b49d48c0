"""How an estimate ended.

Code under `jit` or `vmap` cannot raise an error for one experiment. Trouble is therefore a value
in the result, and one bad experiment does not spoil a batch.
"""

import enum

import numpy as np

from jaxdm.backend.types import AnyArray


class Status(enum.IntEnum):
    """How a fit or an estimate ended. From `NOT_CONVERGED` on, it counts as failed.

    Attributes:
        CONVERGED: the peak was found.
        ON_BOUND: the peak lies on the edge of the range that was searched.
        NOT_CONVERGED: the search ended more than 0.1 sigma from a peak.
        TOO_FEW_EVENTS: the method had too few events, or too few usable energy windows, each of
            which gives one point of the speed distribution.
        OVERFLOW: a simulation drew more events than its array of fixed length holds.
        TOO_COARSE: a `Posterior` that was made under `jit` or `vmap` needs more `cells`, the
            intervals of recoil energy in which a detector's response is tabulated.
    """

    CONVERGED = 0
    ON_BOUND = 1
    NOT_CONVERGED = 2
    TOO_FEW_EVENTS = 3
    OVERFLOW = 4
    TOO_COARSE = 5

    @property
    def text(self) -> str:
        """The status in words, such as "not converged"."""
        return _TEXTS[self]


_TEXTS = {
    Status.CONVERGED: "converged",
    Status.ON_BOUND: "on a bound",
    Status.NOT_CONVERGED: "not converged",
    Status.TOO_FEW_EVENTS: "too few events",
    Status.OVERFLOW: "padding overflow",
    Status.TOO_COARSE: "tables too coarse: raise cells",
}


def has_failed(status: AnyArray | np.integer) -> np.ndarray:
    """Mark the fits that gave no result, on the host. One on a prior's bound has not failed."""
    return np.asarray(np.asarray(status) >= Status.NOT_CONVERGED)
