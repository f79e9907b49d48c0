"""What a column's name says it holds, and which column a reader should take."""

import re
import unicodedata

from jaxdm.errors import InputError
from jaxdm.io.tables.meaning.conversion import energy_units
from jaxdm.quantities.headings import heading

Column = str | int | None

BRACKETS = r"\[[^\[\]]*\]|\((?:[^()]|\([^()]*\))*\)"

_QUANTITIES = {
    "energy": r"[eé]nerg|\b(e|er|enr|eee|erec|ereco|erecoil|q|recoils?)\b",
    "speed": r"speed|velocit|\b(v|u|vel|vmin)\b",
    "efficiency": r"effi[ck]|effiz|accept|\b(eff|acc|eps|epsilon|ε)\b",
    "background": r"backgr|\b(bkg|bg|rate|counts|dru|dr|dn)\b",
    "quenching": r"quench|yield|\b(qf?|l_?eff)\b",
    "resolution": r"resol|sigma|width|[fh]whm|\b(res|std|\u03c3)\b",
    "f1": r"\b(f|f1|pdf|density|distribution|probability)\b",
    # In the Greek code page η has the byte that reads as ç in the Western one.
    "eta": r"inverse (speed|velocity)|halo integral|\b(eta|η|ç|g)\b",
}
_AXES = ("energy", "speed")
_UNCERTAINTY = r"uncert|\b(err|errors?|unc|delta|stat|syst?)\b"
_EDGES = {
    "low": r"lo|low|lower|left|min|from|start|[ex](lo|low|min)",
    "high": r"hi|high|upper|up|right|max|to|end|stop|[ex](hi|high|up|max)",
    "width": r"width|halfwidth",
    "centre": r"cent(er|re)s?|mid|middle|midpoints?",
    "edge": r"edges?|bins|boundar(y|ies)",
}


def edge_role(name: str) -> str | None:
    """Which part of a bin the column gives, if its name says nothing else."""
    words = [word for word in heading(name).label.split() if word.isalpha()]
    words += re.findall(r"\((low|high|min|max)\)", name.lower())
    rest = r"bin|energy|energies|recoil|e|er|q|x|nr|ee|r|half|of|in|bound|limit"
    if all(re.fullmatch("|".join([rest, *_EDGES.values()]), word) for word in words):
        for role, pattern in _EDGES.items():
            if any(re.fullmatch(pattern, word) for word in words):
                return role
    return None


def is_uncertainty(name: str) -> bool:
    """Whether the column holds errors. HEPData ends their names with a sign."""
    return bool(re.search(_UNCERTAINTY, _words(name)) or re.search(r"\w [-+]$", name))


def _words(name: str) -> str:
    bare = re.sub(BRACKETS, " ", unicodedata.normalize("NFKC", name))
    return re.sub(r"[\W_]+", " ", re.sub(r"(?<=[a-z])(?=[A-Z][a-z]{2})", " ", bare)).lower().strip()


def holds(name: str, quantity: str) -> bool:
    """Whether a column of this name holds the quantity, rather than one that depends on it."""
    words = _words(name)
    if is_uncertainty(name):
        return False
    if quantity in _AXES and any(holds(name, other) for other in _QUANTITIES.keys() - _AXES):
        return False
    if quantity == "energy" and re.fullmatch(r"([kmg]?ev ?(ee|er|nr|r)?)?", words):
        return bool(energy_units(name))
    return re.search(_QUANTITIES[quantity], words) is not None


def names_an_axis(names: list[str]) -> bool:
    """Whether one of the names is that of an energy or a speed."""
    return any(holds(name, axis) for name in names for axis in _AXES)


def is_mass(name: str) -> bool:
    """Whether the column holds the WIMP's mass."""
    particle = r"(dm|chi|χ|wimp|x|w)"
    return bool(
        re.search(rf"\bmass(es)?\b|^m ?{particle}?( [kmgt]ev.*)?$|^{particle}mass", _words(name))
    )


def names_a_quantity(names: list[str]) -> bool:
    """Whether one of the names is that of an energy, a speed or a mass."""
    return names_an_axis(names) or any(map(is_mass, names))


def chosen(source: str, names: list[str], column: str | int, option: str) -> int:
    """The index of the column that the user gave by name or by 1-based number."""
    wanted = str(column).strip()
    if re.fullmatch(r"-?[0-9]{1,18}", wanted):
        found = [int(wanted) - 1] if 1 <= int(wanted) <= len(names) else []
    else:
        found = [i for i, name in enumerate(names) if name and name == wanted] or [
            i for i, name in enumerate(names) if name and wanted.lower() in _spellings(name)
        ]
    if len(found) != 1:
        problem = "matches several columns" if found else "is not in the file"
        raise InputError(f"{source}: {option} {column!r} {problem}; it has {_listed(names)}")
    return found[0]


def _spellings(name: str) -> set[str]:
    return {
        name.lower(),
        _words(name),
        re.sub(BRACKETS, "", name).strip().lower(),
        heading(name).label,
    }


def axis_column(source: str, names: list[str], axis: str, candidates: list[int]) -> int:
    """The index of the energy or speed column, found from the header."""
    found = [i for i in candidates if holds(names[i], axis)]
    if not found and axis == "energy":
        found = [i for i in candidates if energy_units(names[i]) and not _is_value(names[i])]
    # HEPData gives a bin's edges beside its centre.
    found = [i for i in found if edge_role(names[i]) in (None, "centre")] or found
    return only(source, names, found or candidates, axis, "column")


def curve_columns(
    source: str, names: list[str], axis: str, kinds: list[str], column: Column, value: Column
) -> tuple[int, int]:
    """The indices of a curve's axis and of its values, which are one of `kinds`."""
    if len(names) < 2:
        raise InputError(f"{source} has one column; it needs two, {axis} and {' or '.join(kinds)}")
    y = None if value is None else chosen(source, names, value, "value column")
    if column is not None:
        x = chosen(source, names, column, "column")
    elif len(names) == 2 and y is None and not (names_an_axis(names) or _is_value(names[0])):
        x = 0
    else:
        x = axis_column(source, names, axis, [i for i in range(len(names)) if i != y])
    if y is None:
        others = [i for i in range(len(names)) if i != x]
        if len(others) > 1:
            is_edge = [edge_role(name) in ("low", "high") and holds(name, axis) for name in names]
            others = [i for i in others if not (is_uncertainty(names[i]) or is_edge[i])]
        found = [i for i in others if any(holds(names[i], kind) for kind in kinds)]
        y = only(source, names, found or others, " or ".join(kinds), "value column")
    if x == y:
        raise InputError(f"{source}: column and value column are both column {x + 1}")
    return x, y


def _is_value(name: str) -> bool:
    return is_uncertainty(name) or any(
        holds(name, quantity) for quantity in _QUANTITIES.keys() - _AXES
    )


def only(source: str, names: list[str], found: list[int], quantity: str, option: str) -> int:
    """The one column `found`."""
    if len(found) != 1:
        raise InputError(
            f"{source}: cannot tell which column is the {quantity}; it has {_listed(names)}; "
            f"give {option} as a name or a number, as in FILE?{option.replace(' ', '_')}=2"
        )
    return found[0]


def _listed(names: list[str]) -> str:
    if not any(names):
        return f"{len(names)} unnamed column{'s' * (len(names) != 1)}, counted from 1"
    listed = ", ".join(f"{i} {name[:40]!r}" for i, name in enumerate(names[:12], 1))
    return f"columns {listed}{', ...' * (len(names) > 12)}"
