"""Every public name says what its arguments and its result are, and in which units."""

import inspect
import re

import pytest

import jaxdm

NAMES_BY_UNIT = {
    "GeV": "wimp_mass mass masses mediator_mass",
    "GeV/cm^3": "density",
    "cm^2": "cross_section",
    "keV": "energy energies q_min q_max edges first_bin resolution splitting shifted_energy",
    "kg day": "exposure",
    "km/s": """v v0 ve dv v_esc v_max v_lab v_low v_high speed speeds speed_range velocities
        circular_speed dispersion sigma_u sigma_v sigma_w mean_u mean_v mean_w""",
    "s/km": "f1 true_f1",
}
UNIT_OF = {name: unit for unit, names in NAMES_BY_UNIT.items() for name in names.split()}
SECTION = re.compile(r"^(?:Args|Attributes):\n((?:(?: {4}.*)?\n)+)", re.MULTILINE)
ENTRY = re.compile(r"^ {4}(\*{0,2}\w+(?:, \w+)*):(.*\n(?: {8}.*\n)*)", re.MULTILINE)


def entries(docstring):
    """The text for each name under "Args:" or "Attributes:". Several names may share one."""
    return {
        name.lstrip("*"): " ".join(text.split())
        for section in SECTION.findall(inspect.cleandoc(docstring or "") + "\n")
        for names, text in ENTRY.findall(section)
        for name in names.split(", ")
    }


def is_jaxdms(thing):
    return getattr(thing, "__module__", "").startswith("jaxdm.")


def public_things():
    """Each public function and class, and each public method and property of those classes."""
    named = {name: getattr(jaxdm, name) for name in jaxdm.__all__ if name != "plots"}
    named |= {f"plots.{name}": getattr(jaxdm.plots, name) for name in jaxdm.plots.__all__}
    for name, thing in named.items():
        yield name, thing
        if not inspect.isclass(thing):
            continue
        for owner in filter(is_jaxdms, thing.__mro__):
            for key, member in vars(owner).items():
                is_public = not key.startswith("_") or key == "__call__"
                if is_public and isinstance(member, property) and member is getattr(thing, key):
                    yield f"{name}.{key}", member
                elif is_public and inspect.isroutine(getattr(thing, key, None)):
                    yield f"{name}.{key}", getattr(thing, key)


def arguments(thing):
    if isinstance(thing, property) or thing in (jaxdm.InputError, jaxdm.JaxdmWarning, jaxdm.Status):
        return []
    names = inspect.signature(thing).parameters
    return [name for name in names if name != "self" and not name.startswith("_")]


def overridden(name):
    """The methods of public base classes that one such as "Stream.shape" replaces."""
    owner, _, method = name.rpartition(".")
    if owner in ("", "plots"):
        return []
    bases = [base for base in getattr(jaxdm, owner).__mro__[1:] if base.__name__ in jaxdm.__all__]
    return [getattr(base, method) for base in bases if hasattr(base, method)]


def faults(thing, inherited=()):
    """What a docstring leaves unsaid, if the `inherited` ones do not say it either."""
    docstring = "\n\n".join(inspect.getdoc(source) or "" for source in (*inherited, thing)).strip()
    if not docstring:
        return ["there is no docstring"]
    described = entries(docstring)
    if inspect.isclass(thing):
        for base in filter(is_jaxdms, thing.__mro__[1:]):
            described = entries(base.__doc__) | described
    found = []
    for name in arguments(thing):
        if name not in described:
            found.append(f"{name} is not described")
        elif UNIT_OF.get(name, "") not in described[name]:
            found.append(f"{name} lacks its unit, {UNIT_OF[name]}")
    if inspect.isroutine(thing) and arguments(thing):
        gives_something = inspect.signature(thing).return_annotation is not None
        if gives_something and "\nReturns:\n" not in docstring:
            found.append("the result is not described")
    return found


THINGS = dict(public_things())


@pytest.mark.parametrize("name", THINGS)
def test_a_public_name_is_described(name):
    assert faults(THINGS[name], overridden(name)) == []


def test_a_unit_counts_only_beside_its_own_argument():
    def rate(energy, wimp_mass, target) -> float:
        """The rate of recoils, with masses in GeV.

        Args:
            energy: the recoil energy in
                keV.
            wimp_mass: the WIMP's mass.
        """

    assert faults(rate) == [
        "wimp_mass lacks its unit, GeV",
        "target is not described",
        "the result is not described",
    ]
