"""The figure of an ensemble of halos: its members, with their median and their ranges.

f1 is a halo's speed distribution, and eta(v) its mean inverse speed among the WIMPs faster than v.
"""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.typing import ColorType

from jaxdm.ensembles.ensemble import HaloEnsemble
from jaxdm.physics.halos.halo import Halo
from jaxdm.plots import frame, style, text
from jaxdm.plots.bands import fill_bands
from jaxdm.quantities.checks import one_of

_AXIS_LABELS = {
    "f1": ("$v$ [km/s]", "$f_1(v)$ [s/km]"),
    "eta": (r"$v_\mathrm{min}$ [km/s]", r"$\eta(v_\mathrm{min})$ [s/km]"),
}
_MOST_MEMBERS_DRAWN = 200
_FAINTEST = {"f1": 2e-3, "eta": 1e-5}  # of the peak, below which a figure shows nothing


def ensemble(
    ensemble: HaloEnsemble,
    quantity: str = "f1",
    *,
    members: bool = True,
    label: str | None = None,
    color: ColorType | None = None,
    truth: Halo | None = None,
    title: bool | str = True,
    ax: Axes | None = None,
) -> Axes:
    """Draw the median and the bands of an ensemble's halos, in s/km against speed in km/s.

    Args:
        ensemble: the halos.
        quantity: "f1" for the speed distribution, or "eta" for the mean inverse speed, which gets a
            logarithmic axis.
        members: whether the members are drawn too, as faint curves. At most the first 200 are.
        label: the median's entry in the legend.
        color: a Matplotlib colour for the curves and the bands.
        truth: a halo to draw for comparison.
        title: True for the usual title, False for none, or your own text.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.
    """
    frame.expect(ensemble, HaloEnsemble)
    is_eta, look = one_of(quantity, _AXIS_LABELS, "quantity") == "eta", style.band_look(color)
    if truth is not None:
        frame.expect(truth, Halo)
    v = np.linspace(0, ensemble._highest_speed, 501)[1:]  # eta may diverge at rest
    band = ensemble.eta_band(v) if is_eta else ensemble.f1_band(v)
    faintest = _FAINTEST[quantity] * band.hi2.max()

    ax = frame.axes(ax)
    ax.set_yscale(frame.scale(is_log=is_eta))
    fill_bands(ax, band, look)
    if members:
        curves = np.asarray(getattr(ensemble, quantity)(v))[:_MOST_MEMBERS_DRAWN]
        lines = [np.column_stack([v, curve]) for curve in curves]
        ax.add_collection(LineCollection(lines, colors=look.line_color, **style.MEMBERS))
    ax.plot(v, band.median, label=text.label_or(label, "median"), **style.median_look(color))
    if truth is not None:
        true_curve = np.asarray(getattr(truth, quantity)(v))
        ax.plot(v, true_curve, label=text.once(ax, "truth"), **style.truth_look(color))
    text.set_title(ax, title, text.ensemble_shown(len(ensemble), ensemble.name, ensemble.note))
    x_label, y_label = _AXIS_LABELS[quantity]
    frame.show_speeds(ax, fastest=1.03 * v[band.hi2 >= faintest].max())
    ax.set(xlabel=x_label, ylabel=y_label)
    frame.finish(ax, bottom=faintest if is_eta else 0)
    return ax
