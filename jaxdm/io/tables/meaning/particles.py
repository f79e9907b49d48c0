"""Read the velocities and weights of a simulation's particles.

jaxdm's Galactic velocities are U towards the Galactic centre, V along the disc's rotation and W
towards the north Galactic pole. A table may also call them vx, vy, vz, or give cylindrical ones.
"""

import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxdm.errors import InputError
from jaxdm.io.tables.formats.path_options import TableChoice, merge_path_options
from jaxdm.io.tables.meaning.conversion import conversion_factor
from jaxdm.io.tables.table import Readable, Table, open_table
from jaxdm.quantities.headings import heading
from jaxdm.quantities.unit_grammar import SPEED


class _Coordinates(NamedTuple):
    """Patterns for the names of three velocities. The first of them times `u_sign` is U."""

    components: tuple[str, str, str]
    u_sign: int


_COORDINATE_SYSTEMS = (
    _Coordinates(("u|vu", "v|vv", "w|vw"), u_sign=1),
    _Coordinates(("vx", "vy", "vz"), u_sign=1),
    _Coordinates(("vr", "vphi|vφ", "vz"), u_sign=-1),  # R points away from the Galactic centre.
)
_WEIGHT = "weights?|w|m|mass(es)?"
_NOT_PART_OF_NAME = re.compile(r"[\W_]|(?<=^v)el(ocity)?")  # so that "velocity x" becomes "vx"


def read_velocities(
    path: Readable, table: TableChoice
) -> tuple[Float[np.ndarray, "particles 3"], Float[np.ndarray, "particles"] | None]:
    """Read each particle's (U, V, W) in km/s, and its weight if the table has weights."""
    path, options = merge_path_options(path, table=table)
    opened = open_table(path, needs_two_columns=True, table=options["table"])
    source = opened.source
    columns, u_sign = _particle_columns(opened)
    # A title or a comment with another unit than km/s is not applied, so it is refused.
    for line_number, note in opened.notes.items():
        parsed = heading(note)
        if parsed.factor_to(SPEED) not in (None, 1) or parsed.says(r"c?m */ *s"):  # m/s, cm/s
            raise InputError(f"{source}, line {line_number}: write the unit in each column's name")

    rows = opened.read(columns)
    names = [opened.names[index] for index in columns]
    named_columns = zip(names, rows.values.T, strict=True)
    values = np.transpose([heading(name).linear(written) for name, written in named_columns])
    to_km_per_s = [
        conversion_factor(source, name, SPEED, "km/s or another speed") for name in names[:3]
    ]
    weights = None
    if len(columns) > 3:
        weights = values[:, 3]
        rows.refuse(weights < 0, weights, "the weight {} is negative")
    return values[:, :3] * to_km_per_s * [u_sign, 1, 1], weights


def _particle_columns(table: Table) -> tuple[list[int], int]:
    """Give the indices of the three velocities and of any weight, and a sign.

    The first velocity times that sign is U: it is -1 for v_r, and otherwise 1.
    """
    names = table.names
    if not any(names) and len(names) in (3, 4):
        return list(range(len(names))), 1
    labels = [_NOT_PART_OF_NAME.sub("", heading(name).label) for name in names]

    def columns_named(pattern: str) -> list[int]:
        """List the indices of the columns whose whole label matches the `pattern`."""
        return [index for index, label in enumerate(labels) if re.fullmatch(pattern, label)]

    systems = [
        system
        for system in _COORDINATE_SYSTEMS
        if all(len(columns_named(component)) == 1 for component in system.components)
    ]
    if len(systems) != 1:
        raise InputError(
            f"{table.source}: name the velocities U, V, W; vx, vy, vz; or v_r, v_phi, v_z. A table "
            "with no header has those three columns, and may have weights as a fourth"
        )
    (system,) = systems
    velocities = [columns_named(component)[0] for component in system.components]
    weights = [index for index in columns_named(_WEIGHT) if index not in velocities]
    if len(weights) > 1:
        raise InputError(f"{table.source}: several columns could be the weight; keep one")
    return velocities + weights, system.u_sign
