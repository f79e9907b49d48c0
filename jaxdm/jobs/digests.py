"""A checksum of a set-up that is the same in every process and on every machine."""

import dataclasses
import functools
import hashlib
import inspect
import re
from collections.abc import Callable, Iterator, Mapping

import jax
import numpy as np

from jaxdm.backend.user_code.formulas import Formula, as_formulas, nodes_of
from jaxdm.inference.parameters.space import ParameterSpace
from jaxdm.results.inputs import entries

_ADDRESS = re.compile(r"\b0x[0-9a-fA-F]+")


def digest(*values: object) -> bytes:
    """32 bytes that differ if any number, array, text or public field in the `values` does.

    A function counts by its name and its defaults. See `formulas_in` for what it computes.
    """
    checksum = hashlib.sha256()
    for piece in _pieces(values):
        content = piece.encode(errors="backslashreplace") if isinstance(piece, str) else piece
        checksum.update(len(content).to_bytes(8, "little") + content)
    return checksum.digest()


def formulas_in(tree: object) -> list[Formula]:
    """What the users' functions in a pytree compute now, with the numbers that they read."""
    return nodes_of(Formula, as_formulas(tree))


def rough_ranges_in(tree: object) -> list[str]:
    """The ranges and the fixed values of the fits in a pytree, wherever they came from.

    Some were computed, so only their first digits are the same on every device.
    """
    spaces = nodes_of(ParameterSpace, tree)
    numbers = jax.tree.leaves([(space.axes, space.mixing, space.fixed) for space in spaces])
    return [f"{number:.3e}" for array in numbers for number in np.ravel(array).tolist()]


def _pieces(value: object) -> Iterator[str | bytes]:
    if isinstance(value, str | bytes):
        yield value
    elif isinstance(value, np.ndarray | np.generic | jax.Array):
        yield from _of_array(value)
    elif isinstance(value, list | tuple):
        yield f"{len(value)} items"
        for item in value:
            yield from _pieces(item)
    elif isinstance(value, Mapping):
        yield from _pieces(list(value.items()))
    elif isinstance(value, set | frozenset):
        yield from sorted(map(digest, value))
    elif isinstance(value, Formula):
        yield from _of_formula(value)
    elif isinstance(value, functools.partial):
        yield from _pieces([value.func, value.args, value.keywords])
    elif dataclasses.is_dataclass(value):
        yield from _of_dataclass(value)
    else:
        yield getattr(value, "__qualname__", None) or _ADDRESS.sub("", repr(value))
    if callable(value) and not isinstance(value, Formula):
        yield from _of_defaults(value)


def _of_defaults(function: Callable) -> Iterator[str | bytes]:
    """A detector's defaults are a study's truth, and a model's priors are a fit's."""
    if (
        inspect.isfunction(function)
        or inspect.ismethod(function)
        or hasattr(function, "__wrapped__")
    ):
        arguments = inspect.signature(function).parameters.values()
        yield from _pieces([each.default for each in arguments if not callable(each.default)])
    priors = getattr(function, "default_priors", None)
    yield from _pieces(priors if isinstance(priors, Mapping) else None)


def _of_array(array: np.ndarray | np.generic | jax.Array) -> Iterator[str | bytes]:
    if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    yield f"{array.dtype} {array.shape}"
    if array.dtype == object:
        yield from _pieces(array.tolist())
    else:
        yield np.asarray(array).tobytes()


def _of_formula(formula: Formula) -> Iterator[str | bytes]:
    """A model gives a halo, whose methods may be formulas in their turn."""
    recipe = formula.recipe
    result = recipe.result.filled(0 for _ in recipe.jaxpr.outvars)
    inside = jax.tree.leaves(result, is_leaf=lambda node: isinstance(node, Formula))
    yield from _pieces([recipe.steps, formula.constants, result, inside])


def _of_dataclass(value: object) -> Iterator[str | bytes]:
    """An instance or a class. Its class may hold settings, such as a halo's `cells`."""
    kind = value if isinstance(value, type) else type(value)
    yield kind.__name__
    for name in dir(kind):
        if not name.startswith("_") and isinstance(getattr(kind, name, None), int | float | tuple):
            yield from _pieces([name, getattr(kind, name)])
    yield from _pieces(entries(value))
