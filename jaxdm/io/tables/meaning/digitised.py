"""Mend the small faults of digitised curves, and refuse the large ones."""

import numpy as np

from jaxdm.errors import warn
from jaxdm.io.tables.layout.rows import Rows

TOLERANCE = 0.02
_STEP_WIDTH = 1e-6


def mend(
    source: str, rows: Rows, x: np.ndarray, y: np.ndarray, axis: str, kind: str
) -> tuple[np.ndarray, np.ndarray]:
    """The curve with `x` strictly increasing and `y` in range. `rows` holds it as written."""
    written = rows.values[:, 1]
    rows.refuse(~np.isfinite(x + y), written, "the row with {} overflows when converted")
    rows.refuse(y < -TOLERANCE * max(y.max(), 0), written, "the value {} is negative")
    below, x = (x < 0).sum(), np.maximum(x, 0)
    ceiling = 1.0 if kind == "efficiency" else np.inf
    rows.refuse(
        y > ceiling + TOLERANCE,
        written,
        "the efficiency {} is too large; write fractions, or percentages with % in the header",
    )
    rise = _rise(x, y) if kind == "eta" else np.zeros_like(y)
    rows.refuse(rise > TOLERANCE * y.max(), written, "eta cannot rise with speed, as it does to {}")
    counts = {
        f"moved {{}} point{{}} from a slightly negative {axis} to 0": below,
        "lowered {} value{} where eta rises slightly": (rise > 0).sum(),
        "set {} slightly negative value{} to 0": (y < 0).sum(),
        "set {} value{} slightly over 1 to 1": (y > ceiling).sum(),
        f"resolved {{}} row{{}} with a repeated {axis}": len(x) - len(np.unique(x)),
    }
    mended = [text.format(n, "s" * int(n > 1)) for text, n in counts.items() if n]
    if (np.diff(x) < 0).any():
        mended.insert(0, f"sorted the rows by {axis}")
    if mended:
        warn(f"{source}: {'; '.join(mended)}")
    x, y = _strictly_increasing(x, np.clip(y, 0, ceiling))
    return x, np.minimum.accumulate(y) if kind == "eta" else y


def mend_steps(
    source: str, rows: Rows, low: np.ndarray, high: np.ndarray, y: np.ndarray, kind: str
) -> tuple[np.ndarray, np.ndarray]:
    """The curve that is `y` from each `low` energy to its `high`."""
    apart = np.append(False, ~np.isclose(low[1:], high[:-1], rtol=_STEP_WIDTH / 2, atol=0))
    rows.refuse(apart | ~(high > low), low, "the bin from {} keV does not continue the last one")
    ends = np.append(high[:-1] - _STEP_WIDTH * (high - low)[:-1], high[-1])
    ends[:-1] = np.minimum(ends[:-1], np.nextafter(low[1:], 0))
    twice = Rows(rows.values.repeat(2, axis=0), rows.numbers.repeat(2), rows.prefix)
    return mend(source, twice, np.column_stack([low, ends]).ravel(), y.repeat(2), "energy", kind)


def only_falls(x: np.ndarray, y: np.ndarray) -> bool:
    """Whether the curve falls, and nowhere rises by more than can be mended."""
    return bool(np.ptp(y) > TOLERANCE * y.max() >= _rise(x, y).max())


def _rise(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """How far each value is above the lowest before it."""
    order = np.lexsort((-y, x))
    ordered, rise = np.maximum(y[order], 0), np.empty_like(y)
    rise[order] = ordered - np.minimum.accumulate(ordered)
    return rise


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
