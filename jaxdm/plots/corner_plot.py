"""The corner plot: a posterior in each of several parameters, and in each pair of them.

Its panels are those of `contours`, so they use a fit's grid where it has one, and smoothing widens
no region. The library corner.py takes only draws, which it counts in histograms.
"""

from collections.abc import Mapping, Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter
from matplotlib.typing import ColorType

from jaxdm.errors import InputError
from jaxdm.inference.summaries.fit import Fit
from jaxdm.inference.summaries.sampling import Samples
from jaxdm.inference.summaries.surfaces import Surface
from jaxdm.plots import frame, posteriors, text
from jaxdm.plots.densities import density_of
from jaxdm.quantities.labels import parameter_of_label

_PANEL = 1.7  # inches
_BORDER = 1.2  # inches, for the labels
_MOST_UNASKED = 10  # parameters

_Panels = dict[tuple[str, str], Axes]
"""The axes by the parameters of their column (x) and row (y), which agree on the diagonal."""


def corner(
    result: posteriors.PosteriorResult,
    names: Sequence[str] | None = None,
    *,
    label: str | None = None,
    color: ColorType | None = None,
    truth: Mapping[str, float] | None = None,
    figure: Figure | None = None,
) -> Figure:
    """Draw a corner plot, with each parameter's posterior and the regions of each pair.

    The regions hold 68.27% and 95.45% of the posterior, as those of `contours` do.

    Args:
        result: a fit, samples, or a grid or profile of a `Posterior`.
        names: the parameters to show, in their order; by default all the free ones. An array's name
            stands for all its entries.
        label: this result's entry in the legend.
        color: a Matplotlib colour for the regions.
        truth: the true values to mark, by name, each in its parameter's unit.
        figure: an empty figure, or an earlier corner plot of the same parameters to draw over.

    Returns:
        The figure.
    """
    frame.expect(result, Fit, Samples, Surface)
    names = _names_to_show(result, names)
    marks = posteriors.checked_marks(result, label, color, truth)
    shown_in = {
        (column, row): [column] if column == row else [column, row]
        for index, row in enumerate(names)
        for column in names[: index + 1]
    }
    densities = {place: density_of(result, shown) for place, shown in shown_in.items()}

    if figure is None:
        side = _PANEL * len(names) + _BORDER
        figure = frame.new_figure((side, side))
    panels = _panels_of(figure, names, list(shown_in))
    for place, ax in panels.items():
        posteriors.draw_posterior(ax, result, shown_in[place], densities[place], marks)
    _share_ranges(panels)
    for (column, row), ax in panels.items():
        _tidy_ticks(ax, is_bottom=row == names[-1], has_y_labels=column == names[0] != row)
    for name in names:
        panels[name, names[-1]].set_xlabel(text.axis_label(result, name, short=True))
    for name in names[1:]:
        panels[names[0], name].set_ylabel(text.axis_label(result, name, short=True))

    figure.legends.clear()
    # The first panel below the diagonal supplies the legend of the whole figure.
    handles, entries = panels[names[0], names[1]].get_legend_handles_labels()
    figure.legend(handles, entries, loc="upper right", edgecolor="0.8")
    figure.align_labels()
    return figure


def _names_to_show(result: posteriors.PosteriorResult, names: Sequence[str] | None) -> list[str]:
    """The checked `names`, or by default all the free parameters. There must be at least two."""
    if isinstance(names, str):
        names = [names]
    if names is None:
        names = posteriors.free_names(result)
        if len(names) > _MOST_UNASKED:
            raise InputError(f"there are {len(names)} free parameters: name those to show")
    else:
        names = [entry for name in names for entry in _entries_of(name, result)]
    if len(names) < 2:
        raise InputError("a corner plot needs two free parameters: draw one with plots.contours")
    return posteriors.checked_names(result, names)


def _entries_of(name: str, result: posteriors.PosteriorResult) -> list[str]:
    """The entries of an array, such as heights[0] and heights[1], or else just the `name`."""
    free = posteriors.free_names(result)
    return [entry for entry in free if parameter_of_label(entry) == name] or [name]


def _panels_of(figure: Figure, names: list[str], places: list[tuple[str, str]]) -> _Panels:
    """New axes in an empty figure, or those of an earlier corner plot, known by their labels.

    `places` has the parameters of each panel's column and row.
    """
    if not isinstance(figure, Figure):
        raise InputError(f"figure must be a Matplotlib Figure, not {type(figure).__name__}")
    labels = [f"{row} against {column}" for column, row in places]
    if not figure.axes:
        grid = figure.add_gridspec(len(names), len(names))
        for (column, row), label in zip(places, labels, strict=True):
            figure.add_subplot(grid[names.index(row), names.index(column)], label=label)
    if [ax.get_label() for ax in figure.axes] != labels:
        raise InputError(f"the figure is not a corner plot of {', '.join(names)}")
    return dict(zip(places, figure.axes, strict=True))


def _share_ranges(panels: _Panels) -> None:
    """Give each parameter one scale and one range: enough for every panel that shows it."""
    ends: dict[str, list[float]] = {column: [] for column, _ in panels}
    for (column, row), ax in panels.items():
        ends[column] += [*ax.dataLim.intervalx]
        if row != column:
            ends[row] += [*ax.dataLim.intervaly]
    ranges = {name: (min(values), max(values)) for name, values in ends.items()}
    scales = {
        name: frame.scale(panels[name, name].get_xscale() == "log" and low > 0)
        for name, (low, _) in ranges.items()
    }
    for (column, row), ax in panels.items():
        ax.set(xscale=scales[column], xlim=ranges[column])
        if row == column:
            ax.set(ylim=(0, 1.08), yticks=[])
        else:
            ax.set(yscale=scales[row], ylim=ranges[row])


def _tidy_ticks(ax: Axes, is_bottom: bool, has_y_labels: bool) -> None:
    """A few ticks on each axis, with numbers only along the figure's edges."""
    frame.write_numbers_in_full(ax)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_minor_formatter(NullFormatter())
        if axis.get_scale() == "linear" and len(axis.get_ticklocs()):
            axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    ax.tick_params(labelsize="small", labelbottom=is_bottom, labelleft=has_y_labels)
    ax.tick_params(axis="x", labelrotation=45)
