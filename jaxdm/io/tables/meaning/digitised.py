"""Mend the small faults of a curve that was digitised from a figure, and refuse the large ones.

Points that are clicked off a plot come out of order, repeat, or stray a little out of range, as an
efficiency of 1.003 does. Whatever is mended is listed in one warning. Throughout, `x` is a curve's
energy in keV or speed in km/s, and `y` its value in jaxdm's unit.
"""

import numpy as np
from jaxtyping import Float

from jaxdm.errors import warn
from jaxdm.io.tables.layout.rows import Rows
from jaxdm.results.display import counted

TOLERANCE = 0.02
"""How far a point may stray and still be mended, as a fraction of the curve's full scale."""

_STEP_WIDTH = 1e-6  # the relative width in x over which a curve jumps from one value to another


def mend(
    source: str,
    rows: Rows,
    x: Float[np.ndarray, "rows"],
    y: Float[np.ndarray, "rows"],
    axis: str,
    kind: str,
) -> tuple[Float[np.ndarray, "points"], Float[np.ndarray, "points"]]:
    """Give the curve with `x` strictly increasing from 0 or above, and with `y` in its range.

    No value may be negative, an efficiency may not exceed 1, and a halo's mean inverse speed eta
    may not rise with speed.

    Args:
        source: what messages call the table.
        rows: the two columns as they are written, from which errors quote.
        x, y: the converted columns.
        axis: "energy" or "speed".
        kind: what `y` is, such as "efficiency" or "eta".
    """
    written = rows.values[:, 1]
    rows.refuse(~np.isfinite(x + y), written, "the row with {} overflows when converted")
    rows.refuse(y < -TOLERANCE * max(y.max(), 0), written, "the value {} is negative")
    ceiling = 1.0 if kind == "efficiency" else np.inf
    rows.refuse(
        y > ceiling + TOLERANCE,
        written,
        "the efficiency {} is too large; write fractions, or percentages with % in the header",
    )
    negative_points = int((x < 0).sum())
    x = np.maximum(x, 0)
    rise = _rise(x, y) if kind == "eta" else np.zeros_like(y)
    rows.refuse(rise > TOLERANCE * y.max(), written, "eta cannot rise with speed, as it does to {}")

    repairs = []
    if (np.diff(x) < 0).any():
        repairs.append(f"sorted the rows by {axis}")
    if negative_points:
        points = counted(negative_points, "point")
        repairs.append(f"moved {points} from a slightly negative {axis} to 0")
    if rising := (rise > 0).sum():
        repairs.append(f"lowered {counted(rising, 'value')} where eta rises slightly")
    if negative := (y < 0).sum():
        repairs.append(f"set {counted(negative, 'slightly negative value')} to 0")
    if too_large := (y > ceiling).sum():
        repairs.append(f"set {counted(too_large, 'value')} slightly over 1 to 1")
    if repeated := len(x) - len(np.unique(x)):
        repairs.append(f"resolved {counted(repeated, 'row')} with a repeated {axis}")
    if repairs:
        warn(f"{source}: {'; '.join(repairs)}")

    x, y = _strictly_increasing(x, np.clip(y, 0, ceiling))
    if kind == "eta":
        y = np.minimum.accumulate(y)
    return x, y


def mend_steps(
    source: str,
    rows: Rows,
    low: Float[np.ndarray, "bins"],
    high: Float[np.ndarray, "bins"],
    y: Float[np.ndarray, "bins"],
    kind: str,
) -> tuple[Float[np.ndarray, "points"], Float[np.ndarray, "points"]]:
    """Give the curve that is `y` from each `low` energy to its `high`, mended as in `mend`.

    The bins must adjoin in rising order. Each gives two points, the second just short of the next
    bin, so that linear interpolation draws steps.
    """
    adjoins_previous = np.isclose(low[1:], high[:-1], rtol=_STEP_WIDTH / 2, atol=0)
    is_in_order = np.append(True, adjoins_previous) & (high > low)
    rows.refuse(~is_in_order, low, "the bin from {} keV does not continue the last one")
    inner_ends = high[:-1] - _STEP_WIDTH * (high - low)[:-1]
    inner_ends = np.minimum(inner_ends, np.nextafter(low[1:], 0))
    ends = np.append(inner_ends, high[-1])
    # The points alternate: the start of a bin, its end, the start of the next.
    x = np.column_stack([low, ends]).ravel()
    each_row_twice = Rows(rows.values.repeat(2, axis=0), rows.line_numbers.repeat(2), rows.place)
    return mend(source, each_row_twice, x, y.repeat(2), "energy", kind)


def only_falls(x: Float[np.ndarray, "rows"], y: Float[np.ndarray, "rows"]) -> bool:
    """Tell whether the curve falls, and nowhere rises by more than can be mended.

    The mean inverse speed eta has that shape and the speed distribution f1 does not, so this
    detects a table of eta that would be taken for f1.
    """
    slack = TOLERANCE * y.max()
    return bool(np.ptp(y) > slack and _rise(x, y).max() <= slack)


def _rise(x: Float[np.ndarray, "rows"], y: Float[np.ndarray, "rows"]) -> Float[np.ndarray, "rows"]:
    """Give how far each value is above the lowest one at any smaller `x`, or 0 if it is not.

    Negative values count as 0. For y = 5, 3, 4, 2 at rising x, the result is 0, 0, 1, 0.
    """
    order = np.lexsort((-y, x))  # by rising x, and by falling y where x repeats
    ordered = np.maximum(y[order], 0)
    rise = np.empty_like(y)
    rise[order] = ordered - np.minimum.accumulate(ordered)
    return rise


def _strictly_increasing(
    x: Float[np.ndarray, "rows"], y: Float[np.ndarray, "rows"]
) -> tuple[Float[np.ndarray, "points"], Float[np.ndarray, "points"]]:
    """Sort the points, and keep two values at one x as a narrow step.

    Their mean would tilt the curve all the way to the neighbouring points, which for a
    threshold written as (7, 0), (7, 1), (100, 1) is the whole range.

    The step goes from the first value at that x to the last, and any between them are dropped.
    """
    if (np.diff(x) <= 0).all():  # In a table that runs backwards, so does each step.
        x, y = x[::-1], y[::-1]
    order = np.argsort(x, kind="stable")
    x, y = x[order], y[order]
    distinct_x, first_index, repeats = np.unique(x, return_index=True, return_counts=True)
    y_before, y_after = y[first_index], y[first_index + repeats - 1]
    is_step = y_before != y_after

    # A step's width is relative to its x, or at x = 0 to the gap to the next point, and is at most
    # half that gap. The last point has no next one, so its gap is taken to be its own x.
    gap_to_next = np.diff(distinct_x, append=2 * distinct_x[-1])
    step_scale = np.where(distinct_x > 0, distinct_x, gap_to_next)
    step_ends = distinct_x + np.minimum(_STEP_WIDTH * step_scale, gap_to_next / 2)

    all_x = np.append(distinct_x, step_ends[is_step])
    all_y = np.append(y_before, y_after[is_step])
    sorted_x, kept = np.unique(all_x, return_index=True)
    return sorted_x, all_y[kept]
