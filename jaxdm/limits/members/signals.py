"""The signals of many members of an ensemble at once, on tables that they share.

A limit treats each WIMP mass by itself, so a list of "pairs" of a member and a mass can take the
place of its list of masses. A table is a detector's response at a grid of true energies.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxdm.backend.compiling import compiled
from jaxdm.backend.types import AnyArray
from jaxdm.ensembles.members import picked
from jaxdm.events.observation import Observation
from jaxdm.inference.likelihoods.fit_setup import FitSetup
from jaxdm.inference.likelihoods.scaling import RateComponents
from jaxdm.limits.nuisances import spanning_points
from jaxdm.limits.signals import (
    LikelihoodAtMasses,
    MassSignal,
    SignalGroup,
    make_signal_group,
    resolved_signals,
)
from jaxdm.physics.halos.halo import Halo

_PAIRS_IN_GROUP = 256  # that share their tables, at most


class Members(NamedTuple):
    """The halo that goes with each of a limit's masses.

    Attributes:
        halos: an ensemble's members, stacked along a first axis.
        indices, densities: for each mass, its member and the local density in GeV/cm^3.
    """

    halos: Halo
    indices: Int[AnyArray, "pairs"]
    densities: Float[AnyArray, "pairs"]


def signals_of_members(
    fit_setup: FitSetup,
    observations: Sequence[Observation],
    masses: Float[np.ndarray, "pairs"],
    with_lists: bool,
    members: Members,
) -> list[MassSignal]:
    """Do as `signals_of_masses` does, but with each mass's own member as the halo."""
    points = spanning_points(fit_setup.space)

    def group_of(pairs: Int[np.ndarray, "group"]) -> SignalGroup:
        """Compute the signals of the pairs with these indices."""
        chosen = Members(members.halos, members.indices[pairs], members.densities[pairs])
        return _group_of_pairs(fit_setup, observations, masses[pairs], points, with_lists, chosen)

    return resolved_signals(group_of, masses, _PAIRS_IN_GROUP)


@compiled
def _group_of_pairs(
    fit_setup: FitSetup,
    observations: Sequence[Observation],
    masses: Float[Array, "pairs"],
    points: Float[Array, "points nuisances"],
    with_lists: bool,
    members: Members,
) -> SignalGroup:
    """Map `make_signal_group` over the pairs, and join the results into one group.

    Under `vmap` the tables span the recoils of all the pairs, and are made once.
    """

    def of_pair(mass: Array, index: AnyArray, density: AnyArray) -> SignalGroup:
        """Make the group of a single mass, with its member in the place of the set-up's halo."""
        space = dataclasses.replace(
            fit_setup.space,
            fixed_halo=picked(members.halos, index),
            fixed=fit_setup.space.fixed | {"density": jnp.asarray(density)},
        )
        own_setup = dataclasses.replace(fit_setup, space=space)
        return make_signal_group(own_setup, observations, mass[None], points, with_lists)

    groups = jax.vmap(of_pair)(masses, members.indices, members.densities)
    first = jax.tree.map(lambda leaf: leaf[0] if isinstance(leaf, Array) else leaf, groups)

    def joined(likelihoods: LikelihoodAtMasses) -> list[RateComponents]:
        """Give the rates of all the pairs, without each one's axis of a single mass."""
        return jax.tree.map(lambda rates: rates[:, 0], likelihoods.components)

    listed = None
    if first.listed is not None and groups.listed is not None:
        listed = LikelihoodAtMasses(first.listed.joint, joined(groups.listed))
    by_pair = ("masses", "signal", "total_events", "is_possible", "cell_shares")
    return dataclasses.replace(
        first,
        binned=LikelihoodAtMasses(first.binned.joint, joined(groups.binned)),
        listed=listed,
        **{name: getattr(groups, name)[:, 0] for name in by_pair},
    )
