"""Drawing the 68.27% and the 95.45% band of a function of speed, such as f1 or eta~."""

import numpy as np
from matplotlib.axes import Axes

from jaxdm.inference.halo_independent.results import EtaBand
from jaxdm.inference.summaries.bands import Band
from jaxdm.plots import style, text


def fill_bands(
    ax: Axes, band: Band | EtaBand, look: style.BandLook, ceiling: float = np.inf
) -> None:
    """Draw both bands. One with no upper end stops at the `ceiling`, far above the frame."""
    inner_entry = text.once(ax, f"{style.INNER_LEVEL} band")
    outer_entry = text.once(ax, f"{style.OUTER_LEVEL} band")
    inner_top, outer_top = np.minimum([band.hi1, band.hi2], ceiling)
    ax.fill_between(band.v, band.lo1, inner_top, label=inner_entry, **look.inner)
    ax.fill_between(band.v, band.lo2, outer_top, label=outer_entry, **look.outer)
