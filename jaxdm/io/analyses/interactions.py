"""Interactions by name."""

import pathlib
from collections.abc import Mapping
from typing import Any

from jaxdm.errors import InputError, unknown
from jaxdm.inference.likelihoods.interaction_model import make_interaction_model
from jaxdm.inference.parameters.priors import Prior
from jaxdm.io.analyses.python_files import is_reference, load_reference
from jaxdm.physics.interactions import photon
from jaxdm.physics.interactions.interaction import Interaction
from jaxdm.physics.interactions.operators import Operators
from jaxdm.physics.interactions.spin_dependent import SpinDependent
from jaxdm.physics.interactions.spin_independent import SpinIndependent

_INTERACTIONS: dict[str, Any] = {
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


def find_kind(text: str, folder: pathlib.Path) -> Any:
    """An interaction, or the class or function that gives one."""
    if is_reference(text):
        return load_reference(text, folder)
    if text not in _INTERACTIONS:
        raise unknown("interaction", text, [*_INTERACTIONS, "file.py:Name"])
    return _INTERACTIONS[text]


def parameters_of(kind: Any, priors: Mapping[str, Any]) -> tuple[str, ...]:
    return make_interaction_model(
        kind, {k: v for k, v in priors.items() if k != "cross_section"}
    ).names


def find_interaction(
    text: str | None, given: Mapping[str, Any], folder: pathlib.Path, needs_size: bool = True
) -> Interaction | None:
    """One with the `given` values. None is the plain spin-independent one."""
    if text in (None, "si") and not given:
        return None
    kind = find_kind(text := text or "si", folder)
    if needs_size and kind in photon.Electromagnetic.__subclasses__() and "strength" not in given:
        raise InputError(f"{text} needs its size: add --interaction-parameter strength=...")
    if ranges := [name for name, value in given.items() if isinstance(value, Prior)]:
        raise InputError(f"{ranges[0]} needs one value here, not a range")
    scattering = make_interaction_model(kind, given)
    for name in given:
        if name not in scattering.names:
            raise unknown(f"parameter of the interaction {text}:", name, scattering.names)
    return scattering.checked_at(given)
