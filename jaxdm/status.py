"""How an estimate ended. It is a value, so that one bad experiment cannot spoil a batch."""

import enum


class Status(enum.IntEnum):
    """How an estimate ended (no unit). From `NOT_CONVERGED` on, it counts as failed."""

    CONVERGED = 0
    ON_BOUND = 1
    NOT_CONVERGED = 2
    TOO_FEW_EVENTS = 3
    OVERFLOW = 4

    @property
    def text(self) -> str:
        """The status in words."""
        words = ("converged", "on a bound", "not converged", "too few events", "padding overflow")
        return words[self]
