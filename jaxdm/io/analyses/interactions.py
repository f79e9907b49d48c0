"""Interactions, which say how a WIMP scatters, by their names in flags and analysis files.

A name stands for a kind of interaction, whose parameters are still to be given values or priors. It
is a built-in name or "file.py:Name", where the file's path starts from `folder`. The rate is
normalized by the cross section, or else by the square of the interaction's own `strength`, such as
a charge or a dipole moment.
"""

import pathlib
from collections.abc import Callable, Mapping
from typing import Any

from jaxdm.errors import InputError, unknown
from jaxdm.inference.likelihoods.interaction_model import make_interaction_model
from jaxdm.inference.parameters.priors import Prior, Priors
from jaxdm.io.analyses.python_files import is_reference, load_reference
from jaxdm.physics.interactions import photon
from jaxdm.physics.interactions.interaction import Interaction
from jaxdm.physics.interactions.operators import Operators
from jaxdm.physics.interactions.spin_dependent import SpinDependent
from jaxdm.physics.interactions.spin_independent import SpinIndependent

InteractionKind = Interaction | Callable[..., Interaction]
"""An interaction whose values may be replaced, or a class or a function that gives one."""

_BUILT_IN: dict[str, InteractionKind] = {
    "si": SpinIndependent(),
    "sd_proton": SpinDependent("proton"),
    "sd_neutron": SpinDependent("neutron"),
    "sd_proton_one_body": SpinDependent("proton", currents="one-body"),
    "sd_neutron_one_body": SpinDependent("neutron", currents="one-body"),
    "operators": Operators(),
    "millicharge": photon.Millicharge,
    "anapole": photon.Anapole,
    "magnetic_dipole": photon.MagneticDipole,
    "electric_dipole": photon.ElectricDipole,
}


def find_kind(name: str, folder: pathlib.Path) -> InteractionKind:
    """Give the kind of interaction of this name, for a fit that may free its parameters."""
    if is_reference(name):
        return load_reference(name, folder)
    if name not in _BUILT_IN:
        raise unknown("interaction", name, [*_BUILT_IN, "file.py:Name"])
    return _BUILT_IN[name]


def parameters_of(kind: InteractionKind, priors: Priors) -> set[str]:
    """Name the parameters of a kind of interaction, with the one that normalizes its rate.

    That one is its `strength` if it has one, and otherwise the `cross_section`. The `priors` are
    needed because a class or a function must be called, at their central values, to see which
    interaction it makes. When several interactions are compared, these names keep the priors of one
    from being passed to another.
    """
    # An interaction with a strength would refuse a prior for the cross section.
    other_priors = {name: prior for name, prior in priors.items() if name != "cross_section"}
    names = set(make_interaction_model(kind, other_priors).names)
    if "strength" not in names:
        names.add("cross_section")
    return names


def find_interaction(
    name: str, values: Mapping[str, Any], folder: pathlib.Path, needs_size: bool = True
) -> Interaction | None:
    """Make the interaction of this name with fixed `values` of its parameters, and check them.

    If `needs_size`, the rate's normalization matters and not only its shape, so a built-in
    electromagnetic interaction must be given its strength. The name "si" with no values gives None,
    which stands for plain spin-independent scattering throughout jaxdm. An empty name gives a
    `SpinIndependent` object.
    """
    if name == "si" and not values:
        return None
    name = name or "si"
    kind = find_kind(name, folder)
    # A built-in electromagnetic kind is a class, and a direct subclass of `Electromagnetic`.
    if needs_size and kind in photon.Electromagnetic.__subclasses__() and "strength" not in values:
        raise InputError(f"{name} needs its size: add --interaction-parameter strength=...")
    for key, value in values.items():
        if isinstance(value, Prior):
            raise InputError(f"{key} needs one value here, not a range")
    interaction_model = make_interaction_model(kind, values)
    for key in values:
        if key not in interaction_model.names:
            raise unknown(f"parameter of the interaction {name}:", key, interaction_model.names)
    # This is the `Interaction` at these values. It raises an error if one is not allowed.
    return interaction_model.checked_at(values)
