"""From the text of flags to the tables and settings that an analysis file would hold."""

import math
import os
import pathlib
import re
from typing import Any

from jaxdm.cli import flags
from jaxdm.errors import InputError, unknown
from jaxdm.inference.likelihoods.interaction_model import make_interaction_model
from jaxdm.inference.parameters.models import with_default_priors
from jaxdm.inference.parameters.priors import Gaussian, LogFlat, Prior, Priors, shape_of
from jaxdm.inference.summaries.comparison import Models, unpacked
from jaxdm.io.analyses.interactions import find_interaction
from jaxdm.io.analyses.prior_text import parse_priors
from jaxdm.io.tables.readers import example_path
from jaxdm.physics.interactions.interaction import Interaction

HERE = pathlib.Path()


def path_of(text: str) -> pathlib.Path:
    name = text.removeprefix("example:")
    if name == text:
        return pathlib.Path(text)
    name, mark, options = name.partition("?")
    return pathlib.Path(f"{example_path(name)}{mark}{options}")


def number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def numbers(text: str, flag: str, count: int | None = None) -> list[float]:
    values: list[Any] = [number_or_text(part) for part in text.split(",")]
    if any(isinstance(value, str) for value in values) or count not in (None, len(values)):
        raise InputError(
            f"{flag} takes {count or 'a list of'} numbers with commas between, not {text!r}"
        )
    return values


def two_targets(text: str, flag: str) -> list[str]:
    if len(targets := text.split(",")) != 2:
        raise InputError(f"{flag} takes two targets, such as Si28,Ge76, not {text!r}")
    return targets


def assignments(items: list[str] | None, flag: str = "--halo-parameter") -> dict[str, Any]:
    found = {}
    for item in items or ():
        name, equals, value = (part.strip() for part in item.partition("="))
        if not equals or name in found:
            raise InputError(f"{flag} takes each NAME=VALUE once, not {item!r}")
        found[name] = numbers(value, name, 3) if name == "v_lab" else number_or_text(value)
    return found


def scattering_settings(scattering: flags.Scattering) -> dict[str, Any]:
    """The interaction's flags under the names of `Settings`."""
    given = assignments(scattering.interaction_parameter, "--interaction-parameter")
    names = [name for text in scattering.interaction or () for name in model_names(text)]
    found = {"interaction": names or None, "interaction_parameters": given or None}
    return found | {"interaction_folder": HERE if names else None}


def one_interaction(scattering: flags.Scattering, needs_size: bool = True) -> Interaction | None:
    names, given, _ = scattering_settings(scattering).values()
    if len(names or ()) > 1:
        raise InputError("give one --interaction here; --fit-interaction of a study repeats")
    return find_interaction(names and names[0], given or {}, HERE, needs_size)


def _curve(text: str) -> Any:
    if match := re.fullmatch(r"([A-Z][a-z]?)=(.+)", text):
        return {match[1]: _curve(match[2])}
    if text.startswith("recoil:"):
        return {"recoil": _curve(text.removeprefix("recoil:"))}
    if text.startswith("exp:"):
        return dict(zip(("rate", "scale"), numbers(text[4:], "exp:", 2), strict=True))
    return number_or_text(text)


def _backgrounds(texts: list[str]) -> dict[str, Any]:
    """Those of the form name=... go under `backgrounds`, unless that is a file's name."""
    table: dict[str, Any] = {}
    for text in texts:
        match = re.fullmatch(r"([a-z]\w*)=(.+)", text)
        if match and not pathlib.Path(text.partition(":")[0]).exists():
            table.setdefault("backgrounds", {}).setdefault(match[1], []).append(_curve(match[2]))
        else:
            table.setdefault("background", []).append(_curve(text))
    return table


def target_backgrounds(texts: list[str], target: str, targets: list[str]) -> dict[str, Any]:
    """The backgrounds of one of several `targets`: those for all, and those after `target=`."""
    own = []
    for text in texts:
        name, _, rest = text.partition("=")
        if name in targets:
            own += [rest] * (name == target)
        elif rest and re.fullmatch(r"[A-Z]\w*", name):
            raise unknown("target in --background-rate:", name, targets)
        else:
            own.append(text)
    return _backgrounds(own)


def _quenching(texts: list[str]) -> dict[str, Any]:
    """One curve, or one for each element."""
    parts = [*map(_curve, texts)]
    if len(parts) < 2:
        return {"quenching_factor": parts[0]} if parts else {}
    merged = {key: part[key] for part in parts if isinstance(part, dict) for key in part}
    if len(merged) != len(parts):
        raise InputError("--quenching-factor repeats only for different elements, as in Na=0.3")
    return {"quenching_factor": merged}


def _live(texts: list[str]) -> dict[str, Any]:
    periods = [text.split("..") for text in texts if re.match(r"\d.*\d\.\.\d", text)]
    if len(periods) == len(texts):
        return {"live": periods} if periods else {}
    if len(texts) > 1:
        raise InputError("--live takes one table, or periods such as 2024-01-01..2025-01-01")
    return {"live": texts[0]}


def data_table(apparatus: flags.Range, form: flags.FileFormat | None = None) -> dict[str, Any]:
    """The flags that were given, under the keys of a `[[data]]` section."""
    renamed = {"qmin": "q_min", "qmax": "q_max"}
    given = vars(apparatus) | vars(form or flags.FileFormat())
    table = _backgrounds(given.pop("background_rate", None) or [])
    table |= _quenching(given.pop("quenching_factor", None) or [])
    table |= _live(given.pop("live", None) or [])
    for flag, value in given.items():
        if isinstance(value, list):
            value = [_curve(part) for part in value] or None
        elif value is not None and flag in ("resolution", "quenching"):
            value = number_or_text(value)
        elif value is not None and flag == "column" and value.isdecimal():
            value = int(value)
        if value is not None:
            table[renamed.get(flag, flag)] = value
    return table


def model_names(text: str) -> list[str]:
    """The names between commas. A comma in the path of an existing file separates nothing."""
    parts, names = text.split(","), []
    while parts:
        joined = (",".join(parts[:count]) for count in range(len(parts), 1, -1))
        name = next(filter(_is_file_with_comma, joined), parts[0])
        names.append(name)
        parts = parts[name.count(",") + 1 :]
    return names


def _is_file_with_comma(text: str) -> bool:
    file = re.sub(r"(?<=\.py):\w+$|\?\w+=[^,]*$", "", text)
    return any(os.path.exists(os.path.expanduser(path)) for path in (text, file))


def settings_of(fitting: flags.Fitting) -> dict[str, Any]:
    """The analysis flags under the names of `Settings`; those not given are None."""
    given = {name: None if value is False else value for name, value in vars(fitting).items()}
    models = [name for text in fitting.model or () for name in model_names(text)]
    priors = parse_priors(given.pop("prior") or ())
    v_max = given.pop("vmax")
    for name in ("speeds", "ranges"):
        if text := given[name]:
            given[name] = [] if text == "none" else numbers(text, f"--{name}")
    return given | {"v_max": v_max, "priors": priors, "model": models or None}


def priors_note(models: Models, defaults: Priors, interaction: Any = None) -> str:
    """The priors in force, with the likelihood's `defaults`, as they would be typed."""
    lines = []
    for name, entry in models.items():
        model, priors, kind = unpacked(entry, interaction)
        priors = with_default_priors(model, priors)
        scattering = make_interaction_model(kind, priors)
        own = scattering.default_priors(priors) if defaults else {}
        every = {**defaults, **own, **priors}
        every = {
            k: v for k, v in every.items() if k != "cross_section" or not scattering.has_strength
        }
        typed = [f"{key}={_prior_text(prior)}" for key, prior in every.items()]
        lines.append(f"priors of {name}: {' '.join(typed) or 'none'}")
    return "\n".join(lines)


def _prior_text(prior: Any) -> str:
    if shape := shape_of(prior):
        kind = type(prior).__name__ if isinstance(prior, Prior) else "fixed"
        return f"<{kind}, {math.prod(shape)} numbers>"
    if not isinstance(prior, Prior):
        return f"{float(prior):g}"
    parts = [f"{prior.mean:g}+-{prior.sigma:g}"] if isinstance(prior, Gaussian) else []
    parts += [] if prior.low is None else [f"{prior.low:g}..{prior.high:g}"]
    return "log:" * isinstance(prior, LogFlat) + ",".join(parts)
