"""Tell from a column's name what it holds, and choose the columns that a reader should take.

An axis is the quantity that a curve or a histogram is given against: an energy or a speed. Columns
are indices from 0 here, while users count them from 1. In the functions that choose, `source` is
what messages call the table, and `names` are those of all its columns.
"""

import re
import unicodedata

from jaxdm.errors import InputError
from jaxdm.io.tables.meaning.conversion import energy_units
from jaxdm.quantities.headings import heading

ColumnChoice = str | int | None
"""A column as the user gives it, by its name or by its number from 1; None if none is chosen."""

BRACKETS = r"\[[^\[\]]*\]|\((?:[^()]|\([^()]*\))*\)"
"""A pair of brackets with what it holds: "[keV]", or "(1/(kg day))" with one more pair inside."""

# The words that name each quantity, to be searched for in the `_plain_words` of a name.
_AXES = {
    "energy": r"[eé]nerg|\b(e|er|enr|eee|erec|ereco|erecoil|q|recoils?)\b",
    "speed": r"speed|velocit|\b(v|u|vel|vmin)\b",
}
_CURVE_VALUES = {
    "efficiency": r"effi[ck]|effiz|accept|\b(eff|acc|eps|epsilon|ε)\b",
    "background": r"backgr|\b(bkg|bg|rate|counts|dru|dr|dn)\b",
    "quenching": r"quench|yield|\b(qf?|l_?eff)\b",
    "resolution": r"resol|sigma|width|[fh]whm|\b(res|std|\u03c3)\b",
    "f1": r"\b(f|f1|pdf|density|distribution|probability)\b",
    # In the Greek code page η has the byte that reads as ç in the Western one.
    "eta": r"inverse (speed|velocity)|halo integral|\b(eta|η|ç|g)\b",
}
_UNCERTAINTY = r"uncert|\b(err|errors?|unc|delta|stat|syst?)\b"
_ONLY_ENERGY_UNIT = r"([kmg]?ev ?(ee|er|nr|r)?)?"  # "keVee", or nothing as is left of "[keV]"
_PARTICLE = r"(dm|chi|χ|wimp|x|w)"
_MASS = rf"\bmass(es)?\b|^m ?{_PARTICLE}?( [kmgt]ev.*)?$|^{_PARTICLE}mass"  # m_chi, M_GeV, dmmass

# The words for each part of a bin, and those that may stand beside them, as in "bin low energy".
_EDGE_ROLES = {
    "low": r"lo|low|lower|left|min|from|start|[ex](lo|low|min)",
    "high": r"hi|high|upper|up|right|max|to|end|stop|[ex](hi|high|up|max)",
    "width": r"width|halfwidth",
    "centre": r"cent(er|re)s?|mid|middle|midpoints?",
    "edge": r"edges?|bins|boundar(y|ies)",
}
_BESIDE_EDGE_ROLE = r"bin|energy|energies|recoil|e|er|q|x|nr|ee|r|half|of|in|bound|limit"
_BIN_WORD = "|".join([_BESIDE_EDGE_ROLE, *_EDGE_ROLES.values()])

_MOST_LISTED = 12  # columns in a message


def _plain_words(name: str) -> str:
    """Reduce a name to its words in lower case, without brackets and signs.

    >>> _plain_words("recoilEnergy_true [keV]")
    'recoil energy true'
    """
    outside_brackets = re.sub(BRACKETS, " ", unicodedata.normalize("NFKC", name))
    without_camel_case = re.sub(r"(?<=[a-z])(?=[A-Z][a-z]{2})", " ", outside_brackets)
    return re.sub(r"[\W_]+", " ", without_camel_case).lower().strip()


def edge_role(name: str) -> str | None:
    """Tell which part of a bin a column gives: "low", "high", "width", "centre" or "edge".

    The result is None if the name says anything else besides.

    >>> edge_role("E_min [keV]"), edge_role("bin centers"), edge_role("low gain")
    ('low', 'centre', None)
    """
    words = [word for word in heading(name).label.split() if word.isalpha()]
    words += re.findall(r"\((low|high|min|max)\)", name.lower())  # as in "energy (low)"
    if not all(re.fullmatch(_BIN_WORD, word) for word in words):
        return None
    for role, pattern in _EDGE_ROLES.items():
        if any(re.fullmatch(pattern, word) for word in words):
            return role
    return None


def is_uncertainty(name: str) -> bool:
    """Tell whether the column holds errors. HEPData ends their names with a sign, as in "sys +"."""
    return bool(re.search(_UNCERTAINTY, _plain_words(name)) or re.search(r"\w [-+]$", name))


def holds(name: str, quantity: str) -> bool:
    """Tell whether a column holds the quantity itself, and not its error or a function of it.

    `quantity` is "energy", "speed", "efficiency", "background", "quenching", "resolution", "f1" or
    "eta".

    >>> holds("E_R [keV]", "energy"), holds("energy resolution", "energy")
    (True, False)
    """
    if is_uncertainty(name):
        return False
    words = _plain_words(name)
    if quantity in _CURVE_VALUES:
        return re.search(_CURVE_VALUES[quantity], words) is not None
    if _is_dependent(name):
        return False
    if quantity == "energy" and re.fullmatch(_ONLY_ENERGY_UNIT, words):
        return bool(energy_units(name))
    return re.search(_AXES[quantity], words) is not None


def _is_dependent(name: str) -> bool:
    """Tell whether the column holds a curve's values or errors, and so cannot be its axis."""
    return is_uncertainty(name) or any(holds(name, quantity) for quantity in _CURVE_VALUES)


def is_mass(name: str) -> bool:
    """Tell whether the column holds the WIMP's mass."""
    return re.search(_MASS, _plain_words(name)) is not None


def names_an_axis(names: list[str]) -> bool:
    """Tell whether one of the names is that of an energy or a speed."""
    return any(holds(name, axis) for name in names for axis in _AXES)


def names_a_quantity(names: list[str]) -> bool:
    """Tell whether one of the names is that of an energy, a speed or a mass."""
    return names_an_axis(names) or any(map(is_mass, names))


def chosen_column(source: str, names: list[str], column: str | int, option: str) -> int:
    """Give the index of the column that the user chose with the `option` of this name.

    `column` is a number from 1, an exact name, or else a name in any case and without its unit.

    >>> chosen_column("run.csv", ["time", "E [keV]"], "e", option="column")
    1
    """
    wanted = str(column).strip()
    named = {index: name for index, name in enumerate(names) if name}
    if re.fullmatch(r"-?[0-9]{1,18}", wanted):
        matches = [int(wanted) - 1] if 1 <= int(wanted) <= len(names) else []
    elif wanted in named.values():
        matches = [index for index, name in named.items() if name == wanted]
    else:
        matches = [index for index, name in named.items() if wanted.lower() in _short_names(name)]
    if len(matches) != 1:
        problem = "matches several columns" if matches else "is not in the file"
        raise InputError(f"{source}: {option} {column!r} {problem}; it has {_listed(names)}")
    return matches[0]


def _short_names(name: str) -> set[str]:
    """Give what a user may call a column, in lower case: its name with or without its unit."""
    without_brackets = re.sub(BRACKETS, "", name).strip().lower()
    return {name.lower(), _plain_words(name), without_brackets, heading(name).label}


def only_column(
    source: str, names: list[str], candidates: list[int], quantity: str, option: str
) -> int:
    """Give the one candidate for a `quantity`, or else ask the user to choose with the `option`."""
    if len(candidates) != 1:
        raise InputError(
            f"{source}: cannot tell which column is the {quantity}; it has {_listed(names)}; "
            f"give {option} as a name or a number, as in FILE?{option.replace(' ', '_')}=2"
        )
    return candidates[0]


def axis_column(source: str, names: list[str], axis: str, candidates: list[int]) -> int:
    """Give the index of the `axis`, "energy" or "speed", among the `candidates`.

    It is found by its name, or an energy by its unit, and a bin's centre is preferred to its edges.
    A lone candidate may have any name. If several remain, the error asks the user to choose.
    """
    matches = [index for index in candidates if holds(names[index], axis)]
    if not matches and axis == "energy":
        in_kev = [index for index in candidates if energy_units(names[index])]
        matches = [index for index in in_kev if not _is_dependent(names[index])]
    # HEPData gives a bin's edges beside its centre.
    centres = [index for index in matches if edge_role(names[index]) in (None, "centre")]
    return only_column(source, names, centres or matches or candidates, axis, "column")


def curve_columns(
    source: str,
    names: list[str],
    axis: str,
    kinds: list[str],
    column: ColumnChoice,
    value_column: ColumnChoice,
) -> tuple[int, int]:
    """Give the indices of a curve's axis and of its values, as chosen or else by their names.

    Args:
        source, names: what messages call the table, and the names of its columns.
        axis: "energy" or "speed".
        kinds: what the values may be, such as ["f1", "eta"].
        column, value_column: the user's choices of the axis and of the values.
    """
    if len(names) < 2:
        raise InputError(f"{source} has one column; it needs two, {axis} and {' or '.join(kinds)}")
    value_index = None
    if value_column is not None:
        value_index = chosen_column(source, names, value_column, "value column")

    if column is not None:
        axis_index = chosen_column(source, names, column, "column")
    elif value_index is None and _is_uninformative_pair(names):
        axis_index = 0
    else:
        others = [index for index in range(len(names)) if index != value_index]
        axis_index = axis_column(source, names, axis, others)

    if value_index is None:
        candidates = _value_candidates(names, axis, kinds, axis_index)
        value_index = only_column(source, names, candidates, " or ".join(kinds), "value column")
    if axis_index == value_index:
        raise InputError(f"{source}: column and value column are both column {axis_index + 1}")
    return axis_index, value_index


def _is_uninformative_pair(names: list[str]) -> bool:
    """Tell whether there are two columns, whose names do not say which of them is the axis."""
    return len(names) == 2 and not (names_an_axis(names) or _is_dependent(names[0]))


def _value_candidates(names: list[str], axis: str, kinds: list[str], axis_index: int) -> list[int]:
    """List the columns that could be a curve's values, which are one of the `kinds`.

    If several lie beside the axis, errors and edges are left out. Those named as one of the `kinds`
    are preferred.
    """

    def is_error_or_edge(name: str) -> bool:
        """Tell whether a column holds errors, or the low or high edges of bins on the axis."""
        return is_uncertainty(name) or (edge_role(name) in ("low", "high") and holds(name, axis))

    others = [index for index in range(len(names)) if index != axis_index]
    if len(others) > 1:
        others = [index for index in others if not is_error_or_edge(names[index])]
    named = [index for index in others if any(holds(names[index], kind) for kind in kinds)]
    return named or others


def _listed(names: list[str]) -> str:
    """Describe a table's columns for a message, as in "columns 1 'time', 2 'E [keV]'"."""
    if not any(names):
        noun = "column" if len(names) == 1 else "columns"
        return f"{len(names)} unnamed {noun}, counted from 1"
    numbered = enumerate(names[:_MOST_LISTED], 1)
    listed = ", ".join(f"{number} {name[:40]!r}" for number, name in numbered)
    if len(names) > _MOST_LISTED:
        listed += ", ..."
    return f"columns {listed}"
