"""The labels of an array's numbers, such as heights[0], by which tables and files list them."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

_LABEL = re.compile(r"(\w+)\[([\d,]+)\]")


def labels_of(name: str, shape: tuple[int, ...]) -> list[str]:
    """One for each number of an array of this `shape`, row by row. A single number has its name."""
    if not shape:
        return [name]
    return [f"{name}[{','.join(map(str, index))}]" for index in np.ndindex(shape)]


def name_of(label: str) -> str:
    """The parameter that a label belongs to."""
    match = _LABEL.fullmatch(label)
    return match[1] if match else label


def shapes_of(labels: Sequence[str]) -> dict[str, tuple[int, ...]]:
    """The shape of each parameter. An array's labels must follow each other, row by row."""
    shapes: dict[str, tuple[int, ...]] = {}
    for label in labels:
        if match := _LABEL.fullmatch(label):
            shapes[match[1]] = tuple(int(index) + 1 for index in match[2].split(","))
        else:
            shapes[label] = ()
    return shapes


def unflattened(vector: Any, shapes: Mapping[str, tuple[int, ...]]) -> dict[str, Any]:
    """The parameters whose numbers follow each other along the last axis of a `vector`."""
    if vector.ndim == 1 and not any(shapes.values()):  # JAX traces this far sooner than slices
        return dict(zip(shapes, vector, strict=True))
    values, start = {}, 0
    for name, shape in shapes.items():
        size = int(np.prod(shape, dtype=int))
        if shape:
            values[name] = vector[..., start : start + size].reshape(*vector.shape[:-1], *shape)
        else:
            values[name] = vector[..., start][()]
        start += size
    return values


def labelled(values: Mapping[str, Any]) -> dict[str, float]:
    """Each number of these parameters under its label."""
    numbers: dict[str, float] = {}
    for name, value in values.items():
        entries = np.asarray(value, float).ravel().tolist()
        numbers.update(zip(labels_of(name, np.shape(value)), entries, strict=True))
    return numbers


class ByLabel(dict[str, Any]):
    """An entry for each label. An array's own name gives all of its entries, stacked on last axes.

    >>> table = ByLabel({"heights[0]": 1.0, "heights[1]": 2.0, "mass": 50.0})
    >>> list(table), table["heights"]
    (['heights[0]', 'heights[1]', 'mass'], array([1., 2.]))
    """

    def _labels_of(self, name: object) -> list[str]:
        return [label for label in self if name_of(label) == name]

    def __missing__(self, name: str) -> Any:
        if not (labels := self._labels_of(name)):
            raise KeyError(name)
        return _stacked([self[label] for label in labels], shapes_of(labels)[name])

    def __contains__(self, name: object) -> bool:
        return bool(super().__contains__(name) or self._labels_of(name))

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401

    def gathered(self) -> dict[str, Any]:
        """A plain dictionary with one entry for each parameter."""
        return {name: self[name] for name in shapes_of(list(self))}


def _stacked(entries: list[Any], shape: tuple[int, ...]) -> Any:
    """Numbers or arrays as one array. Records, such as intervals, become one record of arrays."""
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
