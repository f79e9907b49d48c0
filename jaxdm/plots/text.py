"""The words of a figure: titles, the names of axes, and users' own text."""

import textwrap

import numpy as np
from jaxtyping import Int
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.text import Text

from jaxdm.errors import InputError, warn
from jaxdm.results.result import Result
from jaxdm.studies.results import count_failed

_SYMBOLS = {
    "mass": r"$m_\chi$",
    "density": r"$\rho_\chi$",
    "v0": "$v_0$",
    "ve": r"$v_\mathrm{e}$",
    "dv": r"$\Delta v$",
    "v_esc": r"$v_\mathrm{esc}$",
    "v_max": r"$v_\mathrm{max}$",
}
_TYPESET_POWERS = {"^2": "²", "^3": "³", "^-1": "⁻¹", "^-2": "⁻²"}
_TITLE_WIDTH = 56  # characters


def plain(text: object, width: int = 40) -> str:
    """A user's text, wrapped, in a form that no legend drops and mathtext does not parse."""
    escaped = textwrap.fill(str(text), width).replace("$", r"\$")
    if escaped.startswith("_"):  # Matplotlib leaves such labels out of a legend
        return f" {escaped}"
    return escaped


def once(ax: Axes, label: str) -> str | None:
    """A label for the legend, or None if an earlier result on these axes has put it there."""
    _, earlier_labels = ax.get_legend_handles_labels()
    return None if label in earlier_labels else label


def label_or(label: str | None, usual: str) -> str:
    """The legend's entry for a result: the user's `label` if there is one."""
    return plain(usual if label is None else label)


def set_title(ax: Axes, title: bool | str, *usual_lines: str) -> None:
    """Give the axes the `usual_lines` if `title` is True, none if False, and else that text.

    Overlaid results whose usual titles differ get none, since neither would be true of both.
    """
    if not isinstance(title, bool | str):
        raise InputError(f"title must be True, False or a text, not {title!r}")
    if title is False:
        return
    lines = usual_lines if title is True else title.splitlines()
    written = "\n".join(plain(line, _TITLE_WIDTH) for line in lines if line)
    if title is True and _is_overlaid_on_another(ax.title, written):
        written = ""
    ax.set_title(written, fontsize="medium")


def name_axis(axis: Axis, result: Result, name: str, unit: str | None = None) -> None:
    """Label an axis with a parameter, unless an earlier result has another quantity on it.

    Two kinds of cross section then share a general label. Anything else gives a warning.
    """
    label, earlier = axis_label(result, name, unit), axis.get_label_text()
    if not earlier:  # the axes are new, or have been cleared
        axis.label.set_label("")
    if _is_overlaid_on_another(axis.label, label):
        if name == "cross_section" and "cross section" in earlier:
            label = "cross section [cm²]"
        elif earlier != label:
            warn(f"one axis now shows both {earlier} and {label}: give it a label of your own")
    axis.set_label_text(label)


def _is_overlaid_on_another(words: Text, usual: str) -> bool:
    """Whether an earlier result wanted other words in this place than the `usual` ones.

    What the first result wanted is noted in the text's own label, which Matplotlib never draws.
    """
    if not words.get_label():
        words.set_label(usual)
    elif words.get_label() != usual:
        words.set_label("several results")
    return words.get_label() != usual


def experiments_shown(status: Int[np.ndarray, "experiments"]) -> str:
    """A title that counts a study's experiments, and any that failed."""
    failed = count_failed(status)
    if failed:
        return f"{len(status):,} experiments, {failed:,} failed and left out"
    return f"{len(status):,} experiments"


def ensemble_shown(members: int, name: str, note: str) -> str:
    """Words that count an ensemble's members. Only one that is drawn at random has a `note`."""
    return f"{members:,} {'draws from' if note else 'halos of'} {name}"


def axis_label(result: Result, name: str, unit: str | None = None, short: bool = False) -> str:
    """The label of a parameter's axis, with its unit. A `short` one suits a small panel."""
    if name == "cross_section":
        words, symbol = _cross_section_name(result)
        label = symbol if short else f"{words} {symbol}"
    elif name == "mass" and not short:
        label = f"WIMP mass {_SYMBOLS[name]}"
    elif name == "strength" and not short:
        label = f"{plain(result.interaction)} strength"
    else:
        label = _SYMBOLS.get(name, plain(name))

    if unit is None:
        unit = result.unit_of(name)
    for written, typeset in _TYPESET_POWERS.items():
        unit = unit.replace(written, typeset)
    return f"{label} [{plain(unit)}]" if unit else label


def _cross_section_name(result: Result) -> tuple[str, str]:
    """The words and the symbol for the cross section of a result's interaction.

    A spin-independent one is called the proton's if neutrons may couple differently.
    """
    # A result records an interaction object as a dictionary of its fields. A study's
    # `fit_interaction` is the one that it fits, if that is not the one that it simulates.
    described = result.setup.get("fit_interaction") or result.setup.get("interaction")
    fields = described if isinstance(described, dict) else {}
    if result.interaction == "SpinIndependent":
        has_own_ratio = "neutron_ratio" in (result.setup.get("priors") or {})
        if has_own_ratio or fields.get("neutron_ratio", 1) != 1:
            return "WIMP-proton cross section", r"$\sigma_p^\mathrm{SI}$"
        return "WIMP-nucleon cross section", r"$\sigma^\mathrm{SI}$"
    if result.interaction == "SpinDependent" and "nucleon" in fields:
        nucleon = fields["nucleon"]
        return f"WIMP-{nucleon} cross section", rf"$\sigma_{nucleon[0]}^\mathrm{{SD}}$"
    return f"{plain(result.interaction)} cross section", r"$\sigma$"
