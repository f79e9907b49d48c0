"""Read the velocities and weights of a simulation's particles."""

import re

import numpy as np

from jaxdm.errors import InputError
from jaxdm.io.tables.formats.path_options import Choice, with_suffix
from jaxdm.io.tables.meaning.conversion import size_in
from jaxdm.io.tables.table import Readable, open_table
from jaxdm.quantities.headings import heading
from jaxdm.quantities.unit_grammar import SPEED

# The names of U, V and W, and the sign of the first: R points away from the Galactic centre.
_FRAMES = (
    (("u|vu", "v|vv", "w|vw"), 1),
    (("vx", "vy", "vz"), 1),
    (("vr", "vphi|vφ", "vz"), -1),
)


def read_velocities(path: Readable, table: Choice) -> tuple[np.ndarray, np.ndarray | None]:
    """Rows (U, V, W) in km/s, and any weights."""
    path, given = with_suffix(path, table=table)
    found = open_table(path, is_curve=True, table=given["table"])
    source, names = found.source, found.names
    labels = [re.sub(r"[\W_]|(?<=^v)el(ocity)?", "", heading(name).label) for name in names]

    def named(pattern: str) -> list[int]:
        return [i for i, label in enumerate(labels) if re.fullmatch(pattern, label)]

    frames = [([*map(named, axes)], sign) for axes, sign in _FRAMES]
    frames = [(axes, sign) for axes, sign in frames if all(len(each) == 1 for each in axes)]
    if not any(names) and len(names) in (3, 4):
        columns, sign = list(range(len(names))), 1
    elif len(frames) == 1:
        columns, sign = [each[0] for each in frames[0][0]], frames[0][1]
        weights = [i for i in named("weights?|w|m|mass(es)?") if i not in columns]
        if len(weights) > 1:
            raise InputError(f"{source}: several columns could be the weight; keep one")
        columns += weights
    else:
        raise InputError(
            f"{source}: name the velocities U, V, W; vx, vy, vz; or v_r, v_phi, v_z. A table "
            "with no header has those three columns, and may have weights as a fourth"
        )
    for number, note in found.notes.items():
        if heading(note).size(SPEED) not in (None, 1) or heading(note).says(r"c?m */ *s"):
            raise InputError(f"{source}, line {number}: write the unit in each column's name")
    rows = found.read(columns)
    values = np.transpose(
        [heading(names[i]).linear(x) for i, x in zip(columns, rows.values.T, strict=True)]
    )
    sizes = [size_in(source, names[i], SPEED, "km/s or another speed") for i in columns[:3]]
    rows.refuse(values[:, 3:] < 0, values[:, 3:], "the weight {} is negative")
    return values[:, :3] * sizes * [sign, 1, 1], values[:, 3] if len(columns) > 3 else None
