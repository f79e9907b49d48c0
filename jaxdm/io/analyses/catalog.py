"""Halos and halo models by the names that flags and analysis files have for them.

A model is a class or a function that gives a halo for the values of its parameters, or a finished
halo, which has none. Its name is a built-in one, "chebyshevN", "particles:FILE", "file.py:Name",
the path of a table, or that of an ensemble, for which see `ensembles.py`. Throughout, `folder` is
where relative paths start, and "the paper" is Shan (arXiv:1403.5610).
"""

import pathlib
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from jaxdm.ensembles.ensemble import HaloEnsemble
from jaxdm.errors import InputError, unknown
from jaxdm.inference.parameters.models import Model, model_parameters
from jaxdm.inference.parameters.priors import Flat, Gaussian, Priors
from jaxdm.inference.summaries.comparison import Models
from jaxdm.io.analyses.ensembles import find_ensemble, names_an_ensemble
from jaxdm.io.analyses.python_files import is_reference, load_reference
from jaxdm.io.tables.formats.path_options import relative_to_folder
from jaxdm.io.tables.halo_readers import read_halo, read_particles
from jaxdm.physics.halos.anisotropic import GalacticStream, S1Stream, SHMPlusPlus, TriaxialHalo
from jaxdm.physics.halos.chebyshev import ChebyshevHalo
from jaxdm.physics.halos.galactic import MaoHalo, StandardHalo
from jaxdm.physics.halos.halo import Halo
from jaxdm.physics.halos.maxwellians import Stream
from jaxdm.quantities.checks import one_of
from jaxdm.studies import paper


class _Entry(NamedTuple):
    """A model, and the priors with which it is fitted unless the user gives others."""

    model: Model
    default_priors: Priors


_USUAL_SPEED = Flat(160, 300)  # km/s, as are all the speeds and dispersions below
_BUILT_IN = {
    "simple": _Entry(paper.MODELS["simple"], {"v0": Flat(160, 400)}),
    "shifted_v0": _Entry(paper.MODELS["shifted_v0"], {"v0": _USUAL_SPEED}),
    "shifted": _Entry(paper.MODELS["shifted"], {"v0": _USUAL_SPEED, "ve": _USUAL_SPEED}),
    "shifted_dv": _Entry(paper.MODELS["shifted_dv"], {"v0": _USUAL_SPEED, "dv": Flat(-50, 80)}),
    "modified": _Entry(paper.MODELS["modified"], {"v0": _USUAL_SPEED, "k": Flat(0.5, 3.5)}),
    "shm": _Entry(StandardHalo, {"v0": Flat(100, 400)}),
    "mao": _Entry(MaoHalo, {"v0": Flat(30, 600), "p": Flat(0, 6)}),
    "stream": _Entry(Stream, {"speed": Flat(50, 800), "dispersion": Flat(10, 200)}),
    "shm++": _Entry(SHMPlusPlus, {"fraction": Flat(0, 1), "beta": Flat(0, 0.95)}),
    "s1": _Entry(S1Stream, {}),
    "triaxial": _Entry(TriaxialHalo, {f"sigma_{axis}": Flat(50, 300) for axis in "uvw"}),
    "galactic_stream": _Entry(
        GalacticStream,
        {**{f"mean_{axis}": Flat(-500, 500) for axis in "uvw"}, "dispersion": Flat(20, 200)},
    ),
}
NAMES = tuple(_BUILT_IN)
DEFAULT_MODEL = "shifted_v0"

# With a flat prior, a coefficient would run to its bounds to shape the speeds that no event probes.
_CHEBYSHEV_PRIOR = Gaussian(0.0, 5.0, -20.0, 20.0)
_MOST_CHEBYSHEV_TERMS = 20
_PARTICLES = "particles:"  # before the path of a simulation's particles
_PARTICLE_OPTIONS = ("v_esc", "date", "v_lab", "circular_speed")
_LOOKS_LIKE_PATH = re.compile(r"[./\\?]|^-$")  # "-" is standard input


def find_model(name: str, folder: pathlib.Path) -> Model:
    """Give the model of this name, without its priors."""
    return _look_up(name, folder, "halo").model


def find_halo(name: str, values: Mapping[str, Any], folder: pathlib.Path) -> Halo:
    """Make the halo of this name, with these `values` of its parameters.

    Its other parameters keep their defaults. In the paper's models, those are the paper's values.

    For "particles:FILE", the `values` are options of `read_particles`.
    """
    if names_an_ensemble(name):
        raise InputError(f"{name} is an ensemble, and this needs one halo")
    if name.startswith(_PARTICLES):
        for option in values:
            one_of(option, _PARTICLE_OPTIONS, "parameter of particles:")
        return read_particles(relative_to_folder(name.removeprefix(_PARTICLES), folder), **values)

    model = find_model(name, folder)
    parameters = model_parameters(model)
    for key in values:
        if key not in parameters:
            raise unknown(f"parameter of the halo {name}:", key, parameters or ["(it has none)"])
    if isinstance(model, Halo):
        return model
    if name in paper.MODELS:
        return paper.halo(name, **values)
    for key, parameter in parameters.items():
        if parameter.default is parameter.empty and key not in values:
            raise InputError(f"the halo {name} needs a value: add --halo-parameter {key}=...")
    return model(**values)


def find_halo_or_ensemble(
    name: str, values: Mapping[str, Any], folder: pathlib.Path
) -> Model | HaloEnsemble:
    """Do as `find_halo` does, but also take an ensemble's name, for its members or its model."""
    if not names_an_ensemble(name):
        return find_halo(name, values, folder)
    if values:
        raise InputError(f"{name} is an ensemble, whose halos take no {next(iter(values))}")
    return find_ensemble(name, folder).as_halo()


def find_models(
    names: Sequence[str], priors: Priors, folder: pathlib.Path, as_paper: bool, v_max: float | None
) -> Models:
    """Give each named model with its priors: its default ones, replaced by the user's.

    Args:
        names: the models' names.
        priors: the user's priors. One for "v0" goes to every model that has that parameter, and one
            for "simple.v0" to that model alone. One for a parameter that no model has goes to all
            of them, since it belongs to the likelihood or is a mistake that the fit reports.
        folder: where relative paths start.
        as_paper: whether to follow the paper, which fits its simple and shifted Maxwellians with no
            highest speed. A `v_max` from the user still holds.
        v_max: the highest speed in km/s of the models that have one, or None for their default.
            A prior for "v_max" takes precedence.

    Returns:
        The pair (model, priors) for each name.
    """
    if len(set(names)) < len(names):
        raise InputError("a model is named twice")
    entries = {name: _look_up(name, folder, "model") for name in names}
    halo_parameters = {key for entry in entries.values() for key in model_parameters(entry.model)}
    for key in priors:
        model_name, _, _ = key.rpartition(".")
        if model_name and model_name not in entries:
            raise unknown("model in a prior's name", model_name, entries)

    models = {}
    for name, (model, default_priors) in entries.items():
        parameters = set(model_parameters(model))
        chosen = dict(default_priors)
        if v_max is not None and "v_max" in parameters:
            chosen["v_max"] = v_max
        chosen |= _priors_for_model(name, priors, only_of_others=halo_parameters - parameters)
        models[name] = (model, paper.without_v_max(model, chosen) if as_paper else chosen)
    return models


def _priors_for_model(name: str, priors: Priors, only_of_others: set[str]) -> Priors:
    """Pick the user's priors for the model `name`. One for "name.v0" overrules one for "v0".

    `only_of_others` holds the parameters that other models have and this one lacks.
    """
    for_all, for_this_model = {}, {}
    for key, prior in priors.items():
        model_name, dot, parameter = key.rpartition(".")
        if not dot and parameter not in only_of_others:
            for_all[parameter] = prior
        if model_name == name:
            for_this_model[parameter] = prior
    return for_all | for_this_model


def _look_up(name: str, folder: pathlib.Path, what: str) -> _Entry:
    """Find or read a model. If there is none of this name, the error calls it an unknown `what`."""
    if name in _BUILT_IN:
        return _BUILT_IN[name]
    if names_an_ensemble(name):
        return _Entry(find_ensemble(name, folder).model(), {})
    if match := re.fullmatch(r"chebyshev(\d{1,9})", name):
        terms = int(match[1])
        if terms > _MOST_CHEBYSHEV_TERMS:
            raise InputError(f"{name} has too many terms: the limit is {_MOST_CHEBYSHEV_TERMS}")
        priors = {f"a{n}": _CHEBYSHEV_PRIOR for n in range(1, terms + 1)}
        return _Entry(ChebyshevHalo.model(terms), priors)
    if name.startswith(_PARTICLES):
        return _Entry(read_particles(relative_to_folder(name.removeprefix(_PARTICLES), folder)), {})
    if is_reference(name):
        return _Entry(load_reference(name, folder), {})
    if _LOOKS_LIKE_PATH.search(name) or (name and (folder / name).is_file()):
        return _Entry(read_halo(relative_to_folder(name, folder)), {})
    raise unknown(what, name, [*_BUILT_IN, "tng50", "chebyshev5", "table.csv", "file.py:Name"])
