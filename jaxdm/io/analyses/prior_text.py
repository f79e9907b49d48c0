"""Priors as they are typed in a flag or in an analysis file.

    160..300          flat between two bounds
    230+-20           Gaussian, with a mean and a sigma; 230±20 is the same
    230+-20,160..300  Gaussian within bounds
    log:1e-47..1e-43  flat in the logarithm
    220               no prior: the parameter is fixed at this value, which may be inf

The numbers are in the parameter's own unit.
"""

import math
import re
from collections.abc import Callable, Sequence

from jaxdm.errors import InputError
from jaxdm.inference.parameters.priors import Flat, Gaussian, LogFlat, Prior

_FORMS_IN_WORDS = (
    "160..300 (flat), 230+-20 (Gaussian), 230+-20,160..300 (both), "
    "log:1e-47..1e-43 (log-flat) or 220 (fixed)"
)
_NUMBER = r"\s*([+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:e[+-]?[0-9]+)?)\s*"
_RANGE = rf"{_NUMBER}\.\.{_NUMBER}"
_MEAN_AND_SIGMA = rf"{_NUMBER}(?:\+-|±){_NUMBER}"
# The pattern of each form, and what makes the prior from its numbers in the order of typing.
_FORMS: dict[str, Callable[..., Prior | float]] = {
    _NUMBER: float,
    _RANGE: Flat,
    _MEAN_AND_SIGMA: Gaussian,
    f"{_MEAN_AND_SIGMA},{_RANGE}": Gaussian,
    rf"log\s*:{_RANGE}": LogFlat,
}


def parse_prior(text: str) -> Prior | float:
    """Give the prior that `text` spells, or the number at which it fixes a parameter."""
    return _parse(text, as_typed=text)


def parse_priors(items: Sequence[str]) -> dict[str, Prior | float]:
    """Read items such as "v0=160..300", or "simple.v0=220" for one model, and keep their order."""
    priors: dict[str, Prior | float] = {}
    for item in items:
        name, equals, text = (part.strip() for part in item.partition("="))
        _, _, parameter = name.rpartition(".")
        if not equals or not parameter.isidentifier() or name.startswith("."):
            raise _unreadable(
                item, "it must start with a parameter's name and =, as in v0=160..300"
            )
        if name in priors:
            raise InputError(f"{name} has two priors: remove {item!r} or the earlier one")
        priors[name] = _parse(text, as_typed=item)
    return priors


def _parse(text: str, as_typed: str) -> Prior | float:
    """Read one prior. An error quotes `as_typed`, which may have the parameter's name too."""
    plain = text.strip().lower().replace("\N{MINUS SIGN}", "-")
    if plain in ("inf", "+inf"):
        return math.inf
    if "..." in plain:
        raise _unreadable(as_typed, "three dots are ambiguous")  # 1...2 may end at 2 or at .2
    for pattern, make_prior in _FORMS.items():
        if match := re.fullmatch(pattern, plain):
            try:
                numbers = [_number(digits) for digits in match.groups()]
                return make_prior(*numbers)
            except InputError as error:
                raise _unreadable(as_typed, str(error)) from None
    if re.search(r"\binf\b", plain):
        raise _unreadable(as_typed, "only a fixed value can be inf")
    raise _unreadable(as_typed)


def _number(text: str) -> float:
    """Read a number, and refuse one that would silently overflow to inf or underflow to zero."""
    value = float(text)
    mantissa, _, _ = text.partition("e")
    is_typed_as_zero = not mantissa.strip("+-.0")
    if math.isinf(value) or (value == 0 and not is_typed_as_zero):
        raise InputError(f"{text} is outside the range of floating-point numbers")
    return value


def _unreadable(text: str, cause: str = "") -> InputError:
    """Make the error for a prior that cannot be read, which lists the forms that can."""
    because = f": {cause}" if cause else ""
    return InputError(f"cannot read the prior {text!r}{because}; the forms are {_FORMS_IN_WORDS}")
