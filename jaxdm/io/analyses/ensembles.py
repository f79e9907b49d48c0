"""Ensembles of halos by the names that flags and analysis files have for them.

A name is "tng50" or "ensemble:PATH". Options may follow, as in "tng50?components=12&density=true":

    components, density    those of `HaloEnsemble.model`
    members, seed          those of `tng50`
    any other              those of `read_ensemble`, such as densities=FILE
"""

import pathlib
from typing import NamedTuple

from jaxdm.ensembles.ensemble import HaloEnsemble
from jaxdm.ensembles.model import EnsembleModel
from jaxdm.ensembles.tng50 import NAME, tng50
from jaxdm.errors import InputError
from jaxdm.io.tables.formats.path_options import (
    listed_options,
    relative_to_folder,
    split_path_options,
)
from jaxdm.io.tables.halo_readers import read_ensemble
from jaxdm.quantities.checks import one_of

_PREFIX = "ensemble:"
_MODEL_OPTIONS, _DRAW_OPTIONS = ("components", "density"), ("members", "seed")


class NamedEnsemble(NamedTuple):
    """An ensemble, the options of its model as they were typed, and those of any draws."""

    ensemble: HaloEnsemble
    model_options: dict[str, str]
    draw_options: tuple[str, ...] = ()

    def model(self) -> EnsembleModel:
        """Learn the model with these options."""
        if self.draw_options:
            raise InputError(
                f"{self.draw_options[0]} applies to the draws of {NAME}, and its model does not "
                "depend on them: leave that out"
            )
        options = self.model_options
        components = _integer(options, "components") if "components" in options else None
        density = one_of(options.get("density", "false").lower(), ("true", "false"), "density:")
        return self.ensemble.model(components, density=density == "true")

    def as_halo(self) -> HaloEnsemble | EnsembleModel:
        """Give what stands for a halo: the members or, if its options are given, the model."""
        return self.model() if self.model_options else self.ensemble


def names_an_ensemble(name: str) -> bool:
    """Tell whether a halo's or a model's name is that of an ensemble."""
    return name.startswith(_PREFIX) or name.partition("?")[0] == NAME


def find_ensemble(name: str, folder: pathlib.Path) -> NamedEnsemble:
    """Make or read the ensemble of this name. A relative path starts in the `folder`."""
    source, suffix = split_path_options(name.removeprefix(_PREFIX))
    options = dict(listed_options(suffix))
    model_options = {key: options.pop(key) for key in _MODEL_OPTIONS if key in options}
    if not name.startswith(_PREFIX):
        if source != NAME:
            raise InputError(f"write an option of {NAME} with its value, as in {NAME}?members=50")
        for key in options:
            one_of(key, (*_MODEL_OPTIONS, *_DRAW_OPTIONS), f"option of {NAME}:")
        draws = tng50(**{key: _integer(options, key) for key in options})
        return NamedEnsemble(draws, model_options, draw_options=tuple(options))
    if not source:
        raise InputError(f"{_PREFIX} needs a path, as in {_PREFIX}halos.csv")
    path = relative_to_folder(source, folder)
    if options:
        path += "?" + "&".join(f"{key}={value}" for key, value in options.items())
    return NamedEnsemble(read_ensemble(path), model_options)


def _integer(options: dict[str, str], key: str) -> int:
    """Read one option as a whole number."""
    try:
        return int(options[key])
    except ValueError:
        raise InputError(f"{key} must be a whole number, not {options[key]!r}") from None
