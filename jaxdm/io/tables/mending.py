"""Mend the small faults of digitised curves, and refuse the large ones."""

import numpy as np

from jaxdm.errors import warn
from jaxdm.io.tables.table import Rows

TOLERANCE = 0.02
_STEP_WIDTH = 1e-6


def mend(
    source: str, rows: Rows, x: np.ndarray, y: np.ndarray, axis: str, *, is_efficiency: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """The curve with `x` strictly increasing and `y` in range. `rows` holds it as written."""
    written = rows.values[:, 1]
    rows.refuse(~np.isfinite(x + y), written, "the row with {} overflows when converted")
    floor = -TOLERANCE * max(written.max(), 0)
    rows.refuse(written < floor, written, "the value {} is negative")
    ceiling = 1.0 if is_efficiency else np.inf
    rows.refuse(
        y > ceiling + TOLERANCE,
        written,
        "the efficiency {} is too large; write fractions, or percentages with % in the header",
    )
    counts = {
        "set {} slightly negative value{} to 0": (y < 0).sum(),
        "set {} value{} slightly over 1 to 1": (y > ceiling).sum(),
        f"resolved {{}} row{{}} with a repeated {axis}": len(x) - len(np.unique(x)),
    }
    mended = [text.format(n, "s" * int(n > 1)) for text, n in counts.items() if n]
    if (np.diff(x) < 0).any():
        mended.insert(0, f"sorted the rows by {axis}")
    if mended:
        warn(f"{source}: {'; '.join(mended)}")
    return _strictly_increasing(x, np.clip(y, 0, ceiling))


def _strictly_increasing(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sort the points, and keep two values at one x as a step.

    Their mean would tilt the curve all the way to the neighbouring points, which for a
    threshold written as (7, 0), (7, 1), (100, 1) is the whole range.
    """
    if (np.diff(x) <= 0).all():
        x, y = x[::-1], y[::-1]
    order = np.argsort(x, kind="stable")
    points, first, count = np.unique(x[order], return_index=True, return_counts=True)
    before, after = y[order][first], y[order][first + count - 1]
    gap = np.diff(points, append=2 * points[-1])
    ends = points + np.minimum(_STEP_WIDTH * np.where(points > 0, points, gap), gap / 2)
    steps = before != after
    merged, kept = np.unique(np.append(points, ends[steps]), return_index=True)
    return merged, np.append(before, after[steps])[kept]
