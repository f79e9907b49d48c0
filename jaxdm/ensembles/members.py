"""Stacking the members of an ensemble into one halo, whose arrays have a first axis for them.

Halos of one kind differ only in their numbers, and are stacked as they are. Halos of different
kinds have nothing in common but their speed distribution f1, so each is replaced by a table of it.
"""

from collections.abc import Callable, Hashable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxdm.backend.compiling import compiled
from jaxdm.backend.tracing import is_float, is_traced
from jaxdm.backend.types import AnyArray
from jaxdm.backend.user_code.formulas import as_formulas
from jaxdm.errors import InputError, warn
from jaxdm.physics.halos.checks import MOST_ROUGHNESS
from jaxdm.physics.halos.halo import Halo, normalized_f1, normalized_tails
from jaxdm.physics.halos.tabulated import TabulatedHalo

# The speeds of a member's table, as fractions of its highest one. f1 may end in a step there, so
# the last lies just below.
_TABLE_FRACTIONS = np.linspace(0, 1 - 1e-6, 2049)


class TabulatedMember(TabulatedHalo):
    """The table of f1 that takes a halo's place among halos of other kinds."""

    def _on_day(self, day: Array) -> Halo:
        """Refuse a date, which a table has lost even if its halo could follow the year."""
        raise InputError(
            "an ensemble of halos of different kinds keeps only their speeds, so it does not "
            "change with the date: use halos of one kind, or leave time out"
        )


def stacked(halos: Sequence[Halo], names: Sequence[str]) -> Halo:
    """Make one halo of several, with a new first axis in each array. `names` are for warnings."""
    halos = [as_formulas(halo) for halo in halos]  # which fixes what users' methods compute
    if len({_kind_of(halo) for halo in halos}) > 1:
        halos = [_as_table(halo, name) for halo, name in zip(halos, names, strict=True)]
    stack: Callable[..., AnyArray] = jnp.stack if is_traced(halos) else np.stack

    def stack_numbers(*leaves: object) -> object:
        """Stack one field of all the halos, or keep the one value that they share."""
        return stack(leaves) if _is_numeric(leaves[0]) else leaves[0]

    return jax.tree.map(stack_numbers, *halos)


def picked(halos: Halo, index: int | Int[AnyArray, "*members"]) -> Halo:
    """Take one member out of `stacked` halos, or several for an array of indices."""

    def pick(leaf: object) -> object:
        """Index one field, unless all members share it."""
        if not isinstance(leaf, np.ndarray | jax.Array):
            return leaf
        entries = jnp.asarray(leaf)[index] if is_traced(index) else leaf[index]
        return float(entries) if isinstance(entries, np.floating) else entries

    return jax.tree.map(pick, halos)


def _is_numeric(leaf: object) -> bool:
    """Tell whether a leaf is a float or an array, in which halos of one kind may differ."""
    return is_float(leaf) or eqx.is_array(leaf)


def _kind_of(halo: Halo) -> Hashable:
    """Give all that halos must share to be stacked: classes, settings and the arrays' shapes."""
    leaves, structure = jax.tree.flatten(halo)
    return structure, tuple(np.shape(leaf) if _is_numeric(leaf) else leaf for leaf in leaves)


def _as_table(halo: Halo, name: str) -> Halo:
    """Replace a halo by a table of its f1, and warn if that changes its mean inverse speed eta."""
    table, roughness = _tabulate(halo)
    if is_traced(table):
        return table
    if roughness > MOST_ROUGHNESS:
        warn(
            f"{name} has a feature that is too narrow for a table, so its eta is off by "
            f"{float(roughness):.1%}: an ensemble of halos of one kind needs no tables"
        )
    return jax.device_get(table)


@compiled
def _tabulate(halo: Halo) -> tuple[Halo, Float[Array, ""]]:
    """Give the table of a halo's f1, and the most by which its eta is off, over eta's peak."""
    halo = halo._for_unchecked_use()
    speeds = halo._effective_v_max * jnp.asarray(_TABLE_FRACTIONS)
    table = TabulatedMember(speeds, normalized_f1(halo, speeds))
    compared = speeds[8::8]  # not at rest, where eta diverges unless f1 is zero
    eta = normalized_tails(halo, compared).eta
    return table, jnp.abs(normalized_tails(table, compared).eta - eta).max() / eta[0]
