"""A digest of a job's set-up: a checksum that is the same in every process and on every machine.

A job is a long computation, such as a study of many simulated experiments. Its saved or shared
results are joined only if their digests agree. So a digest must change with anything that changes a
result, and with nothing else, such as an object's address in memory. To get one, each value is
taken apart into pieces of text and bytes, which are hashed in order.

A user's function has no value to hash. But jaxdm traces it into a `Formula`, the JAX operations
that it performs with the numbers that it reads, and that can be hashed.
"""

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
from jaxdm.results.inputs import parts_of

_MEMORY_ADDRESS = re.compile(r"\b0x[0-9a-fA-F]+")


def digest(*values: object) -> bytes:
    """Compute 32 bytes that differ if any number, array, text or public field in the values does.

    A function counts only by its name and its defaults. To count what it computes, also pass the
    result of `formulas_in`.
    """
    checksum = hashlib.sha256()
    for piece in _pieces(values):
        content = piece.encode(errors="backslashreplace") if isinstance(piece, str) else piece
        # The length keeps "ab", "c" apart from "a", "bc".
        checksum.update(len(content).to_bytes(8, "little") + content)
    return checksum.digest()


def formulas_in(tree: object) -> list[Formula]:
    """Trace the user's functions in a pytree, to find what they compute at this moment."""
    return nodes_of(Formula, as_formulas(tree))


def rough_ranges_in(tree: object) -> list[str]:
    """List the numbers of the priors and the fixed values of all fits in a pytree, as text.

    They include defaults, which the user's arguments do not show. Some were computed, and may
    round differently on another device, so only four digits are kept.
    """
    spaces = nodes_of(ParameterSpace, tree)
    # A space has its priors' numbers in `axes`, and their correlations in `mixing`.
    arrays = jax.tree.leaves([(space.axes, space.mixing, space.fixed) for space in spaces])
    return [f"{number:.3e}" for array in arrays for number in np.ravel(array).tolist()]


def _pieces(value: object) -> Iterator[str | bytes]:
    """Take any value apart into the text and bytes that identify it."""
    if isinstance(value, str | bytes):
        yield value
    elif isinstance(value, np.ndarray | np.generic | jax.Array):
        yield from _array_pieces(value)
    elif isinstance(value, list | tuple):
        yield f"{len(value)} items"
        for item in value:
            yield from _pieces(item)
    elif isinstance(value, Mapping):
        yield from _pieces(list(value.items()))
    elif isinstance(value, set | frozenset):  # whose order differs from process to process
        yield from sorted(digest(item) for item in value)
    elif isinstance(value, Formula):
        yield from _formula_pieces(value)
    elif isinstance(value, functools.partial):
        yield from _pieces([value.func, value.args, value.keywords])
    elif dataclasses.is_dataclass(value):
        yield from _dataclass_pieces(value)
    else:  # a function or a class counts by its name, and anything else by how it prints
        yield getattr(value, "__qualname__", None) or _MEMORY_ADDRESS.sub("", repr(value))
    if callable(value) and not isinstance(value, Formula):
        yield from _default_pieces(value)


def _default_pieces(function: Callable) -> Iterator[str | bytes]:
    """The defaults of a function's arguments, and any default priors that it carries.

    Defaults that are themselves callable are left out. The other defaults and the priors change
    results. A study simulates with the defaults of a detector's functions, and a fit takes a halo
    model's default priors.
    """
    has_signature = (
        inspect.isfunction(function)
        or inspect.ismethod(function)
        or hasattr(function, "__wrapped__")
    )
    if has_signature:
        arguments = inspect.signature(function).parameters.values()
        defaults = [argument.default for argument in arguments]
        yield from _pieces([default for default in defaults if not callable(default)])
    priors = getattr(function, "default_priors", None)
    yield from _pieces(priors if isinstance(priors, Mapping) else None)


def _array_pieces(array: np.ndarray | np.generic | jax.Array) -> Iterator[str | bytes]:
    """An array's type, shape and content. A random key counts by the integers behind it."""
    if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    yield f"{array.dtype} {array.shape}"
    if array.dtype == object:
        yield from _pieces(array.tolist())
    else:
        yield np.asarray(array).tobytes()


def _formula_pieces(formula: Formula) -> Iterator[str | bytes]:
    """A traced function's operations, its constants, and the form of its result.

    That result can hold further formulas: a user's model gives a halo, whose methods may be the
    user's too.
    """
    recipe = formula.recipe
    # The recipe holds a fingerprint of the operations, `steps`, and the result's pytree without its
    # arrays. Zeros fill those gaps, so that the result can be taken apart like any other value.
    result_with_zeros = recipe.result.filled(0 for _ in recipe.jaxpr.outvars)
    leaves = jax.tree.leaves(result_with_zeros, is_leaf=lambda node: isinstance(node, Formula))
    yield from _pieces([recipe.steps, formula.constants, result_with_zeros, leaves])


def _dataclass_pieces(value: object) -> Iterator[str | bytes]:
    """A dataclass's name, the settings that its class holds, and an instance's public fields.

    The `value` may be an instance or the class itself. A setting is a public class attribute that
    is a number or a tuple, such as a halo's number of integration `cells`.
    """
    its_class = value if isinstance(value, type) else type(value)
    yield its_class.__name__
    for name in dir(its_class):
        if name.startswith("_"):
            continue
        setting = getattr(its_class, name, None)
        if isinstance(setting, int | float | tuple):
            yield from _pieces([name, setting])
    yield from _pieces(parts_of(value))
