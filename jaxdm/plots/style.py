"""The colours and line styles that all figures share."""

from typing import Any, NamedTuple, TypeAlias

from matplotlib.colors import is_color_like, to_rgba
from matplotlib.typing import ColorType

from jaxdm.errors import InputError

Look: TypeAlias = dict[str, Any]
"""Keyword arguments that tell Matplotlib how to draw something."""

# Okabe and Ito's colours, which suit colour-blind readers, and two tints of their sky blue.
BLACK, BLUE, RED, GREEN = "#000000", "#0072B2", "#D55E00", "#009E73"
PURPLE, ORANGE, SKY = "#CC79A7", "#E69F00", "#56B4E9"
DARK_TINT, LIGHT_TINT = "#9AD2F2", "#DDF0FB"

TRUTH: Look = {"color": RED, "linestyle": "-"}
MEDIAN: Look = {"color": BLACK, "linestyle": "--"}
BEST: Look = {"color": BLUE, "linestyle": "-."}
MEMBERS: Look = {"linewidths": 0.3, "alpha": 0.25, "zorder": 1}  # of an ensemble
BEST_POINT: Look = {"marker": "*", "ms": 12, "mfc": "white", "mec": BLACK, "ls": ""}
TRUE_POINT: Look = {"marker": "P", "ms": 11, "mfc": BLACK, "mec": "white", "ls": ""}
DATA_POINTS: Look = {"fmt": "o", "color": BLACK, "markersize": 3, "elinewidth": 0.8}

INNER_LEVEL, OUTER_LEVEL = "68.27%", "95.45%"
SIZE, WIDE_SIZE = (6.0, 4.2), (10.0, 4.2)  # inches


class BandLook(NamedTuple):
    """How one result is drawn: its central curve, and its 68.27% and 95.45% bands."""

    line_color: ColorType
    inner: Look
    outer: Look

    @property
    def best(self) -> Look:
        """How the best fit's curve is drawn."""
        return BEST | {"color": self.line_color}


_USUAL_BANDS = BandLook(
    line_color=BLUE,
    inner={"fc": DARK_TINT, "ec": SKY, "lw": 0.5, "zorder": 0.9},
    outer={"fc": LIGHT_TINT, "ec": SKY, "lw": 0.5, "zorder": 0.8},
)


def check_color(color: ColorType | None) -> None:
    """Refuse a wrong colour before anything is drawn."""
    if color is not None and not is_color_like(color):
        raise InputError(f"color must be one of Matplotlib's colours, not {color!r}")


def band_look(color: ColorType | None, usual: BandLook = _USUAL_BANDS) -> BandLook:
    """The look of a result in a user's `color`, or the `usual` look if that is None.

    Bands in a user's colour are translucent, so that several results can overlap.
    """
    if color is None:
        return usual
    check_color(color)
    edge = to_rgba(color, 0.5)
    return BandLook(
        line_color=color,
        inner={"fc": to_rgba(color, 0.3), "ec": edge, "lw": 0.5, "zorder": 0.9},
        outer={"fc": to_rgba(color, 0.12), "ec": edge, "lw": 0.5, "zorder": 0.8},
    )


def truth_look(color: ColorType | None) -> Look:
    """The look of a true curve: red, but black beside a user's `color`, which may well be red."""
    if color is None:
        return TRUTH
    return TRUTH | {"color": BLACK}


def median_look(color: ColorType | None) -> Look:
    """The look of a median curve, in the user's `color` if there is one."""
    if color is None:
        return MEDIAN
    return MEDIAN | {"color": color}
