"""Counting the kernels in the text of a program that XLA has compiled for a GPU."""

import re
from collections.abc import Mapping
from typing import NamedTuple

_COMPUTATION = re.compile(r"^(ENTRY )?%([\w.\-]+) [^\n]*\{\n(.*?)^\}", re.MULTILINE | re.DOTALL)
_OPERATION = re.compile(r" = .*?[\]})] ([a-z][\w\-]*)\(")
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all"}
_FREE |= {"add-dependency", "opt-barrier"}


class Count(NamedTuple):
    """The `kernels` in the code, their `launches` in one call, and loops of `unknown` length."""

    kernels: int = 0
    launches: float = 0
    unknown: int = 0


def _total(counts: list[Count]) -> Count:
    return Count(*map(sum, zip(*counts, strict=True)))


def _trips(line: str, counted: Mapping[str, float]) -> float | None:
    if known := re.search(r'"known_trip_count":\{"n":"(\d+)"', line):
        return int(known[1])
    label = re.search(r'op_name="[^"]*(loop_\d+)\)*/while"', line)
    return counted.get(label[1], 0) if label else None


def count_launches(text: str, counted: Mapping[str, float]) -> Count:
    """`counted` has the mean trips of loops, by the name of their scope, `loop_` and a number.

    Such a loop that is not in it was never reached. Any other of unknown length counts once.
    """
    found = _COMPUTATION.findall(text)
    bodies = {name: body.splitlines() for _, name, body in found}

    def computation(name: str) -> Count:
        return _total([instruction(line) for line in bodies[name]])

    def called(line: str, keys: str) -> list[Count]:
        lists = re.findall(rf"\b(?:{keys})=(\{{[^}}]*\}}|%[\w.\-]+)", line)
        return [computation(name) for name in re.findall(r"%([\w.\-]+)", " ".join(lists))]

    def instruction(line: str) -> Count:
        match = _OPERATION.search(line)
        if not match or match[1] in _FREE or match[1].endswith("-done"):
            return Count()
        if match[1] == "while":
            inner, trips = _total(called(line, "condition|body")), _trips(line, counted)
            if trips is None:
                return inner._replace(unknown=inner.unknown + 1)
            return inner._replace(launches=trips * inner.launches)
        if match[1] == "conditional":
            branches = called(line, "branch_computations|true_computation|false_computation")
            return _total(branches)._replace(launches=max(each.launches for each in branches))
        if match[1] in ("call", "async-start"):
            return _total(called(line, "to_apply|calls"))
        return Count(1, 1)

    return computation(next(name for entry, name, _ in found if entry))
