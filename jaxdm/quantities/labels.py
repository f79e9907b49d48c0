"""Labels for the single numbers of parameters that are arrays.

A model sees the parameter "heights" as one array, but a search, a table or a file lists its numbers
one by one, under the labels "heights[0]", "heights[1]" and so on. The label of a parameter that is
one number is its name. The functions here convert between the two views.
"""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxdm.backend.types import AnyArray, Numbers

_LABEL = re.compile(r"(?P<name>\w+)\[(?P<indices>[\d,]+)\]")  # heights[0], matrix[1,2]


def labels_of(name: str, shape: tuple[int, ...]) -> list[str]:
    """Give a label for each number of a parameter of this `shape`, row by row.

    >>> labels_of("c", (2, 2)), labels_of("mass", ())
    (['c[0,0]', 'c[0,1]', 'c[1,0]', 'c[1,1]'], ['mass'])
    """
    if not shape:
        return [name]
    return [f"{name}[{','.join(map(str, index))}]" for index in np.ndindex(shape)]


def parameter_of_label(label: str) -> str:
    """Give the name of the parameter that a label belongs to: "heights" for "heights[0]"."""
    match = _LABEL.fullmatch(label)
    return match["name"] if match else label


def shapes_of(labels: Sequence[str]) -> dict[str, tuple[int, ...]]:
    """Give the shape of each parameter. An array's labels must follow each other, row by row.

    >>> shapes_of(["mass", "heights[0]", "heights[1]"])
    {'mass': (), 'heights': (2,)}
    """
    shapes: dict[str, tuple[int, ...]] = {}
    for label in labels:
        if match := _LABEL.fullmatch(label):
            # An array's last label has its highest indices, and replaces the earlier ones.
            shapes[match["name"]] = tuple(int(index) + 1 for index in match["indices"].split(","))
        else:
            shapes[label] = ()
    return shapes


def unflattened(vector: AnyArray, shapes: Mapping[str, tuple[int, ...]]) -> dict[str, Any]:
    """Cut the last axis of `vector` into parameters of these `shapes`. Any other axes come first.

    >>> unflattened(np.arange(3.0), {"heights": (2,), "speeds": (1,)})
    {'heights': array([0., 1.]), 'speeds': array([2.])}
    """
    if vector.ndim == 1 and not any(shapes.values()):  # JAX traces this far sooner than slices
        return dict(zip(shapes, vector, strict=True))
    values, start = {}, 0
    for name, shape in shapes.items():
        size = int(np.prod(shape, dtype=int))
        if shape:
            values[name] = vector[..., start : start + size].reshape(*vector.shape[:-1], *shape)
        else:
            values[name] = vector[..., start][()]  # [()] makes a 0-d NumPy array a scalar
        start += size
    return values


def labelled(values: Mapping[str, Numbers]) -> dict[str, float]:
    """List each number of these parameters under its label.

    >>> labelled({"mass": 50, "heights": [1, 2]})
    {'mass': 50.0, 'heights[0]': 1.0, 'heights[1]': 2.0}
    """
    numbers: dict[str, float] = {}
    for name, value in values.items():
        entries = np.asarray(value, float).ravel().tolist()
        numbers.update(zip(labels_of(name, np.shape(value)), entries, strict=True))
    return numbers


class ByLabel(dict[str, Any]):
    """A dictionary with an entry for each label, which also answers to an array's own name.

    An entry is a number, an array, a record such as an interval, or None. The array's name gives
    all of its entries stacked, with the array's axes last.

    >>> table = ByLabel({"heights[0]": 1.0, "heights[1]": 2.0, "mass": 50.0})
    >>> list(table), table["heights"]
    (['heights[0]', 'heights[1]', 'mass'], array([1., 2.]))
    """

    def _labels_of(self, name: object) -> list[str]:
        """List the labels that belong to the parameter `name`, in the order of the entries."""
        return [label for label in self if parameter_of_label(label) == name]

    def __missing__(self, name: str) -> Any:
        """Stack the entries of an array. A dictionary calls this for a key that it lacks."""
        labels = self._labels_of(name)
        if not labels:
            raise KeyError(name)
        return _stacked([self[label] for label in labels], shapes_of(labels)[name])

    def __contains__(self, name: object) -> bool:
        """Tell whether `name` is a label, or the name of an array that has labels here."""
        return bool(super().__contains__(name) or self._labels_of(name))

    def get(self, name: str, default: Any = None) -> Any:
        """Look a name up as `self[name]` does. A dictionary's own `get` skips `__missing__`."""
        return self[name] if name in self else default  # noqa: SIM401

    def gathered(self) -> dict[str, Any]:
        """Give a plain dictionary with one entry for each parameter, in place of each label."""
        return {name: self[name] for name in shapes_of(list(self))}


def _stacked(entries: list[Any], shape: tuple[int, ...]) -> Any:
    """Stack numbers or arrays into one array, whose last axes have this `shape`.

    Records, such as intervals, become one record of arrays. If an entry is None, so is the result.
    """
    first = entries[0]
    if dataclasses.is_dataclass(first) and not isinstance(first, type):
        fields = {
            field.name: _stacked([getattr(entry, field.name) for entry in entries], shape)
            for field in dataclasses.fields(first)
        }
        return type(first)(**fields)
    if any(entry is None for entry in entries):
        return None
    return np.stack(entries, axis=-1).reshape(*np.shape(first), *shape)
