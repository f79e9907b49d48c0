"""Halos and fit models by name."""

import pathlib
import re
from collections.abc import Mapping, Sequence
from typing import Any

from jaxdm.errors import InputError, unknown
from jaxdm.inference.parameters.models import Model, model_parameters
from jaxdm.inference.parameters.priors import Flat, Gaussian, Priors
from jaxdm.inference.summaries.comparison import Models
from jaxdm.io.analyses.python_files import is_reference, load_reference
from jaxdm.io.tables.formats.path_options import located
from jaxdm.io.tables.readers import read_halo, read_particles
from jaxdm.physics.halos.anisotropic import GalacticStream, S1Stream, SHMPlusPlus, TriaxialHalo
from jaxdm.physics.halos.flexible import ChebyshevHalo
from jaxdm.physics.halos.galactic import MaoHalo, StandardHalo
from jaxdm.physics.halos.halo import Halo
from jaxdm.physics.halos.maxwellians import Stream
from jaxdm.quantities.checks import one_of
from jaxdm.studies import paper

DEFAULT_MODEL = "shifted_v0"
_MODELS: dict[str, Model] = {**paper.MODELS, "shm": StandardHalo, "mao": MaoHalo, "stream": Stream}
_MODELS |= {"shm++": SHMPlusPlus, "s1": S1Stream, "triaxial": TriaxialHalo}
_MODELS |= {"galactic_stream": GalacticStream}
NAMES = tuple(_MODELS)
_SPEED = Flat(160, 300)
_PRIORS: dict[str, Priors] = {
    "simple": {"v0": Flat(160, 400)},
    "shifted_v0": {"v0": _SPEED},
    "shifted": {"v0": _SPEED, "ve": _SPEED},
    "shifted_dv": {"v0": _SPEED, "dv": Flat(-50, 80)},
    "modified": {"v0": _SPEED, "k": Flat(0.5, 3.5)},
    "shm": {"v0": Flat(100, 400)},
    "mao": {"v0": Flat(30, 600), "p": Flat(0, 6)},
    "stream": {"speed": Flat(50, 800), "dispersion": Flat(10, 200)},
    "shm++": {"fraction": Flat(0, 1), "beta": Flat(0, 0.95)},
    "s1": {},
    "triaxial": {f"sigma_{axis}": Flat(50, 300) for axis in "uvw"},
    "galactic_stream": {f"mean_{axis}": Flat(-500, 500) for axis in "uvw"}
    | {"dispersion": Flat(20, 200)},
}
_COEFFICIENT = Gaussian(0.0, 5.0, -20.0, 20.0)  # a flat one runs to its bounds at unseen speeds
_MOST_TERMS = 20
_PARTICLES = "particles:"


def _find(text: str, folder: pathlib.Path, kind: str) -> tuple[Model, Priors]:
    """A model with its default priors. A table is a model with no parameters."""
    if text in _MODELS:
        return _MODELS[text], _PRIORS[text]
    if match := re.fullmatch(r"chebyshev(\d{1,9})", text):
        if int(match[1]) > _MOST_TERMS:
            raise InputError(f"{text} has too many terms: the limit is {_MOST_TERMS}")
        priors = {f"a{n + 1}": _COEFFICIENT for n in range(int(match[1]))}
        return ChebyshevHalo.model(len(priors)), priors
    if text.startswith(_PARTICLES):
        return read_particles(located(text.removeprefix(_PARTICLES), folder)), {}
    if is_reference(text):
        return load_reference(text, folder), {}
    if re.search(r"[./\\?]|^-$", text) or (text and (folder / text).is_file()):
        return read_halo(located(text, folder)), {}
    raise unknown(kind, text, [*_MODELS, "chebyshev5", "table.csv", "file.py:Name"])


def find_model(text: str, folder: pathlib.Path) -> Model:
    return _find(text, folder, "halo")[0]


def find_halo(text: str, given: Mapping[str, Any], folder: pathlib.Path) -> Halo:
    """A true halo: the model with `given` values, and the paper's for the rest of its own."""
    if text.startswith(_PARTICLES):
        for name in given:
            one_of(name, ("v_esc", "date", "v_lab", "circular_speed"), "parameter of particles:")
        return read_particles(located(text.removeprefix(_PARTICLES), folder), **given)
    model, _ = _find(text, folder, "halo")
    parameters = model_parameters(model)
    for name in given:
        if name not in parameters:
            raise unknown(f"parameter of the halo {text}:", name, parameters or ["(it has none)"])
    if isinstance(model, Halo):
        return model
    if text in paper.MODELS:
        return paper.halo(text, **given)
    if missing := [k for k, p in parameters.items() if p.default is p.empty and k not in given]:
        raise InputError(f"the halo {text} needs a value: add --halo-parameter {missing[0]}=...")
    return model(**given)


def find_models(
    names: Sequence[str], priors: Priors, folder: pathlib.Path, as_paper: bool, v_max: float | None
) -> Models:
    """Each model with its priors. One named `model.parameter` is for that model alone.

    A prior for another model's parameter is not passed on. One that no model has is, since it
    belongs to the likelihood or is a mistake that the fit reports.
    """
    if len(set(names)) < len(names):
        raise InputError("a model is named twice")
    found = {name: _find(name, folder, "model") for name in names}
    of_any = {key for model, _ in found.values() for key in model_parameters(model)}
    split = {key: key.rpartition(".") for key in priors}
    if strangers := [owner for owner, _, _ in split.values() if owner and owner not in found]:
        raise unknown("model in a prior's name", strangers[0], found)
    models = {}
    for name, (model, defaults) in found.items():
        own = model_parameters(model)
        shared = {k: priors[k] for k in priors if "." not in k and (k in own or k not in of_any)}
        alone = {key: priors[k] for k, (owner, _, key) in split.items() if owner == name}
        cut = {"v_max": v_max} if v_max is not None and "v_max" in own else {}
        chosen = {**defaults, **cut, **shared, **alone}
        models[name] = model, paper.uncut(model, chosen) if as_paper else chosen
    return models
