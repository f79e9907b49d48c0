"""From the flags of a detector and its data file to a `[[data]]` section.

In a TOML analysis file, a `[[data]]` section describes one data set and its detector. The flags are
rewritten here as the dictionary that such a section would give, so the same code in
`jaxdm/io/analyses/` makes detectors and data sets from both. No file is read yet.
"""

import pathlib
import re
from collections.abc import Sequence
from typing import Any

from jaxdm.cli.flags import FileFlags, ResponseFlags
from jaxdm.cli.values import number_or_text, numbers
from jaxdm.errors import InputError, unknown

DataSection = dict[str, Any]
"""The keys and values of a `[[data]]` section, as TOML would give them."""

_CurveEntry = float | str | dict[str, Any]
"""A function of energy as a section holds it: a constant, a path, or a dictionary."""

_KEY_OF_FLAG = {"qmin": "q_min", "qmax": "q_max"}  # every other flag has its key's name
_FOR_ONE_ELEMENT = re.compile(r"(?P<element>[A-Z][a-z]?)=(?P<curve>.+)")  # as in Na=0.3
_NAMED_BACKGROUND = re.compile(r"(?P<name>[a-z]\w*)=(?P<curve>.+)")  # as in radon=0.01
_TARGET_NAME = re.compile(r"[A-Z]\w*")
_PERIOD = re.compile(r"\d.*\d\.\.\d")  # the start of 2024-01-01..2025-01-01


def data_section(detector_flags: ResponseFlags, file_flags: FileFlags | None = None) -> DataSection:
    """Rewrite the flags as a `[[data]]` section, leaving out those that have no value."""
    flag_values = vars(detector_flags) | vars(file_flags or FileFlags())
    section = _background_keys(flag_values.pop("background_rate", None) or [])
    if quenching_texts := flag_values.pop("quenching_factor", None):
        section["quenching_factor"] = _quenching_factor(quenching_texts)
    if live_texts := flag_values.pop("live", None):
        section["live"] = _live_periods(live_texts)

    for flag, value in flag_values.items():
        if value is None or value == []:
            continue
        if isinstance(value, list):  # the efficiencies, which repeat
            value = [_curve(text) for text in value]
        elif flag in ("resolution", "quenching"):
            value = number_or_text(value)
        elif flag == "column" and value.isdecimal():
            value = int(value)
        section[_KEY_OF_FLAG.get(flag, flag)] = value
    return section


def target_backgrounds(texts: Sequence[str], target: str, targets: Sequence[str]) -> DataSection:
    """Give the entries `background` and `backgrounds` for the section of one of the `targets`.

    `texts` are the values of --background-rate. One that starts like "Si28=" is for that target
    alone, and is an error if that is none of the `targets`. The others are for every target.
    """
    for_this_target = []
    for text in texts:
        prefix, _, rest = text.partition("=")
        if prefix == target:
            for_this_target.append(rest)
        elif prefix in targets:
            continue
        elif rest and _TARGET_NAME.fullmatch(prefix):
            raise unknown("target in --background-rate:", prefix, targets)
        else:
            for_this_target.append(text)
    return _background_keys(for_this_target)


def _curve(text: str) -> _CurveEntry:
    """Rewrite the text of a curve (a function of energy) as an analysis file would have it.

    A number becomes a float, and a path stays as it is. The other forms become dictionaries:

        Na=CURVE        ->  {"Na": CURVE}, for one element of the target
        recoil:CURVE    ->  {"recoil": CURVE}, a background in true recoil energy
        exp:RATE,SCALE  ->  {"rate": RATE, "scale": SCALE}, a falling exponential
    """
    if match := _FOR_ONE_ELEMENT.fullmatch(text):
        return {match["element"]: _curve(match["curve"])}
    if text.startswith("recoil:"):
        return {"recoil": _curve(text.removeprefix("recoil:"))}
    if text.startswith("exp:"):
        rate, scale = numbers(text.removeprefix("exp:"), "exp:", count=2)
        return {"rate": rate, "scale": scale}
    return number_or_text(text)


def _background_keys(texts: Sequence[str]) -> DataSection:
    """Sort the items of --background-rate into the keys `background` and `backgrounds`.

    An item of the form name=CURVE goes under its name in `backgrounds`, unless a file is called
    just that. Any other is added to the list `background`.
    """
    section: DataSection = {}
    for text in texts:
        match = _NAMED_BACKGROUND.fullmatch(text)
        as_path = pathlib.Path(text.partition(":")[0])
        if match and not as_path.exists():
            by_name = section.setdefault("backgrounds", {})
            by_name.setdefault(match["name"], []).append(_curve(match["curve"]))
        else:
            section.setdefault("background", []).append(_curve(text))
    return section


def _quenching_factor(texts: Sequence[str]) -> _CurveEntry:
    """Read the items of --quenching-factor: one curve, or one for each of several elements."""
    curves = [_curve(text) for text in texts]
    if len(curves) == 1:
        return curves[0]
    by_element: dict[str, Any] = {}
    for curve in curves:
        if isinstance(curve, dict):
            by_element |= curve
    if len(by_element) != len(curves):
        raise InputError("--quenching-factor repeats only for different elements, as in Na=0.3")
    return by_element


def _live_periods(texts: Sequence[str]) -> list[list[str]] | str:
    """Read the items of --live: the [start, end] of each period, or the path of one table."""
    if all(_PERIOD.match(text) for text in texts):
        return [text.split("..") for text in texts]
    if len(texts) > 1:
        raise InputError("--live takes one table, or periods such as 2024-01-01..2025-01-01")
    return texts[0]
