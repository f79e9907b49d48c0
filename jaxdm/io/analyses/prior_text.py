"""Priors as they are typed on a command line."""

import math
import re
from collections.abc import Sequence

from jaxdm.errors import InputError
from jaxdm.inference.parameters.priors import Flat, Gaussian, LogFlat, Prior

_FORMS = (
    "160..300 (flat), 230+-20 (Gaussian), 230+-20,160..300 (both), "
    "log:1e-47..1e-43 (log-flat) or 220 (fixed)"
)
_NUMBER = r"\s*([+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:e[+-]?[0-9]+)?)\s*"
_RANGE = rf"{_NUMBER}\.\.{_NUMBER}"
_NORMAL = rf"{_NUMBER}(?:\+-|±){_NUMBER}"
_PATTERNS = (
    (_NUMBER, float),
    (_RANGE, Flat),
    (_NORMAL, Gaussian),
    (f"{_NORMAL},{_RANGE}", Gaussian),
    (rf"log\s*:{_RANGE}", LogFlat),
)


def parse_prior(text: str) -> Prior | float:
    """The prior that `text` spells, or the number at which it fixes a parameter."""
    return _parse(text, quoted=text)


def parse_priors(items: Sequence[str]) -> dict[str, Prior | float]:
    """The priors in items of the form name=text or model.name=text, in their order."""
    priors: dict[str, Prior | float] = {}
    for item in items:
        name, equals, text = (part.strip() for part in item.partition("="))
        if not equals or not name.rpartition(".")[2].isidentifier() or name.startswith("."):
            raise _error(item, "it must start with a parameter's name and =, as in v0=160..300")
        if name in priors:
            raise InputError(f"{name} has two priors: remove {item!r} or the earlier one")
        priors[name] = _parse(text, quoted=item)
    return priors


def _parse(text: str, quoted: str) -> Prior | float:
    plain = text.strip().lower().replace("\N{MINUS SIGN}", "-")
    if plain in ("inf", "+inf"):
        return math.inf
    if "..." in plain:
        raise _error(quoted, "three dots are ambiguous")
    for pattern, kind in _PATTERNS:
        if match := re.fullmatch(pattern, plain):
            try:
                return kind(*map(_number, match.groups()))
            except InputError as error:
                raise _error(quoted, str(error)) from None
    raise _error(quoted, "only a fixed value can be inf" if re.search(r"\binf\b", plain) else "")


def _number(text: str) -> float:
    value = float(text)
    if math.isinf(value) or (value == 0 and text.partition("e")[0].strip("+-.0")):
        raise InputError(f"{text} is outside the range of floating-point numbers")
    return value


def _error(text: str, cause: str) -> InputError:
    because = f": {cause}" if cause else ""
    return InputError(f"cannot read the prior {text!r}{because}; the forms are {_FORMS}")
