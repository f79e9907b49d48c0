"""How an estimate ended. It is a value, so that one bad experiment cannot spoil a batch."""

import enum


class Status(enum.IntEnum):
    """How an estimate ended (no unit). From `NOT_CONVERGED` on, it counts as failed."""

    CONVERGED = 0
    ON_BOUND = 1
    NOT_CONVERGED = 2
    TOO_FEW_EVENTS = 3
    OVERFLOW = 4
    TOO_COARSE = 5

    @property
    def text(self) -> str:
        """The status in words."""
        return _WORDS[self]


_WORDS = {
    Status.CONVERGED: "converged",
    Status.ON_BOUND: "on a bound",
    Status.NOT_CONVERGED: "not converged",
    Status.TOO_FEW_EVENTS: "too few events",
    Status.OVERFLOW: "padding overflow",
    Status.TOO_COARSE: "tables too coarse: raise cells",
}
