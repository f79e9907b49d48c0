"""Numbers read from a table, which remember their lines so that an error can point to one.

This file also guards against a row such as "Total,30", which would pass for one more event.
"""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from jaxdm.errors import InputError

_SUMMARY_WORDS = ("total", "sum", "mean", "average", "avg", "median", "gesamt", "somme", "overall")
SUMMARY_LABEL = re.compile(
    rf"(?i)(grand |sub-?)?({'|'.join(_SUMMARY_WORDS)})(s|me|a|e)?\b[\w ]{{0,20}}[:=.]?"
)
"""The label of a row that sums up others: "Total", "Subtotals", "Summe", "mean energy:"."""


@dataclass(frozen=True)
class Rows:
    """Some columns of a table, as they are written. Values that are not finite are refused.

    Attributes:
        values: the numbers, before any unit is converted.
        line_numbers: each row's line in a text file, or its place in an array, counted from 1.
        place: what a message puts before such a number, as in "run.csv, line".
    """

    values: Float[np.ndarray, "rows columns"]
    line_numbers: np.ndarray
    place: str

    def __post_init__(self) -> None:
        self.refuse(~np.isfinite(self.values), self.values, "{} is not a finite number")

    def refuse(self, is_bad: np.ndarray, values: np.ndarray, problem: str) -> None:
        """Raise an `InputError` for the first bad value, if there is one, and name its line.

        Args:
            is_bad: which of the `values` are refused.
            values: any numbers whose first axis runs over these rows.
            problem: the message, with {} for the value, as in "the energy {} is negative".
        """
        if is_bad.any():
            index = np.unravel_index(is_bad.argmax(), is_bad.shape)
            line_number = self.line_numbers[index[0]]
            value = f"{values[index]:g}"
            raise InputError(f"{self.place} {line_number}: {problem.format(value)}")


def mentions_summary(text: str) -> bool:
    """Tell quickly whether a text could hold a `SUMMARY_LABEL`. It never misses one."""
    lower = text.lower()
    return any(word in lower for word in _SUMMARY_WORDS)


def refuse_summaries(place: str, labels: Mapping[int, str], row_count: int) -> None:
    """Refuse a row such as "Total,30". A label that many rows share is a category instead.

    Many is more than one row and more than a third of them. A table of one row is never refused.

    Args:
        place: what the message puts before the line's number.
        labels: the cells that match `SUMMARY_LABEL`, by line number.
        row_count: how many rows the table has.
    """
    uses = Counter(labels.values())
    for line_number, label in labels.items():
        is_category = uses[label] > max(1, row_count // 3)
        if row_count > 1 and not is_category:
            raise InputError(
                f"{place} {line_number}: the row {label!r} summarizes the others and is not data; "
                "remove it, or in a text file start it with #"
            )
