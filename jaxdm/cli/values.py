"""From the text of flags to paths, numbers, names and the settings of an analysis.

The settings come out under the names that `Settings` and a TOML analysis file have for them, so
flags and files take the same route from there on. `data_flags.py` does this for a detector's flags.
"""

import os
import pathlib
import re
from collections.abc import Sequence
from typing import Any

from jaxdm.cli.flags import FitFlags, InteractionFlags
from jaxdm.errors import InputError
from jaxdm.io.analyses.interactions import find_interaction
from jaxdm.io.analyses.prior_text import parse_priors
from jaxdm.io.tables.readers import example_path
from jaxdm.physics.interactions.interaction import Interaction

WORKING_FOLDER = pathlib.Path()
"""Where a relative path in a flag starts. One in an analysis file starts from the file's folder."""

# What may follow a file's name: ":Name" after a Python file, or options such as "?kind=eta".
_AFTER_FILE_NAME = re.compile(r"(?<=\.py):\w+$|\?\w+=[^,]*$")


def path_of(text: str) -> pathlib.Path:
    """Give the path that was typed. "example:NAME" is a shipped file, and keeps any "?options"."""
    if not text.startswith("example:"):
        return pathlib.Path(text)
    name, question_mark, options = text.removeprefix("example:").partition("?")
    return pathlib.Path(f"{example_path(name)}{question_mark}{options}")


def number_or_text(text: str) -> float | str:
    """Give the number that the text spells, or else the text itself."""
    try:
        return float(text)
    except ValueError:
        return text


def numbers(text: str, flag: str, count: int | None = None) -> list[float]:
    """Read numbers with commas between, exactly `count` if that is given. Errors name `flag`."""
    parts = [number_or_text(part) for part in text.split(",")]
    parsed = [part for part in parts if isinstance(part, float)]
    if len(parsed) < len(parts) or count not in (None, len(parts)):
        raise InputError(
            f"{flag} takes {count or 'a list of'} numbers with commas between, not {text!r}"
        )
    return parsed


def two_targets(text: str, flag: str) -> list[str]:
    """Split text such as "Si28,Ge76" into the names of two targets."""
    targets = text.split(",")
    if len(targets) != 2:
        raise InputError(f"{flag} takes two targets, such as Si28,Ge76, not {text!r}")
    return targets


def assignments(items: Sequence[str] | None, flag: str) -> dict[str, float | str | list[float]]:
    """Read the NAME=VALUE items of a flag that repeats.

    A value is a number, or text such as a date. That of the velocity v_lab is three numbers.
    """
    by_name: dict[str, float | str | list[float]] = {}
    for item in items or ():
        name, equals, value = (part.strip() for part in item.partition("="))
        if not equals or name in by_name:
            raise InputError(f"{flag} takes each NAME=VALUE once, not {item!r}")
        if name == "v_lab":
            by_name[name] = numbers(value, name, count=3)
        else:
            by_name[name] = number_or_text(value)
    return by_name


def all_names(texts: Sequence[str] | None) -> list[str]:
    """List the names in a flag that repeats and takes commas, as in --model a,b --model c."""
    return [name for text in texts or () for name in _split_names(text)]


def _split_names(text: str) -> list[str]:
    """Split text at its commas, except at those within the path of an existing file."""
    parts = text.split(",")
    names = []
    while parts:
        length = _parts_in_first_name(parts)
        names.append(",".join(parts[:length]))
        parts = parts[length:]
    return names


def _parts_in_first_name(parts: list[str]) -> int:
    """Find the most leading parts that name a file when they are joined by commas, or else 1."""
    for length in range(len(parts), 1, -1):
        if _names_a_file(",".join(parts[:length])):
            return length
    return 1


def _names_a_file(text: str) -> bool:
    """Tell whether the text is an existing path, as it is or without its ":Name" or "?options"."""
    bare_path = _AFTER_FILE_NAME.sub("", text)
    return any(os.path.exists(os.path.expanduser(path)) for path in (text, bare_path))


def fit_settings(fitting: FitFlags) -> dict[str, Any]:
    """Give the flags of a fit under the names of `Settings`.

    A flag that was not given is None, and so is a switch that is off, so that neither replaces the
    value in an analysis file.
    """
    settings = {name: None if value is False else value for name, value in vars(fitting).items()}
    settings["model"] = all_names(fitting.model) or None
    settings["priors"] = parse_priors(settings.pop("prior") or ())
    settings["v_max"] = settings.pop("vmax")
    for name in ("speeds", "ranges"):
        if text := settings[name]:
            settings[name] = [] if text == "none" else numbers(text, f"--{name}")
    return settings


def interaction_settings(interaction_flags: InteractionFlags) -> dict[str, Any]:
    """Give the flags of the interaction under the names of `Settings`, with None if not given."""
    parameters = assignments(interaction_flags.interaction_parameter, "--interaction-parameter")
    names = all_names(interaction_flags.interaction)
    return {
        "interaction": names or None,
        "interaction_parameters": parameters or None,
        "interaction_folder": WORKING_FOLDER if names else None,
    }


def one_interaction(
    interaction_flags: InteractionFlags, needs_size: bool = True
) -> Interaction | None:
    """Make the interaction of a command that takes only one. None is the spin-independent one.

    `needs_size` says that the rate's normalization matters, and not only the spectrum's shape. A
    built-in electromagnetic interaction is then refused unless it is given a `strength`.
    """
    parameters = assignments(interaction_flags.interaction_parameter, "--interaction-parameter")
    names = all_names(interaction_flags.interaction) or ["si"]
    if len(names) > 1:
        raise InputError("give one --interaction here; --fit-interaction of a study repeats")
    return find_interaction(names[0], parameters, WORKING_FOLDER, needs_size)
