"""Checks the array shapes in jaxdm's annotations while the tests run.

A function's arguments and result are checked whenever it returns, and a record's fields whenever
jaxdm makes one. Within one such check, a named axis has one length. All other types are left to
mypy, so that a wrong argument still meets jaxdm's own message.

jaxtyping's own import hook does not serve. It marks every function as wrapped, and jaxdm takes a
wrapped function for a user's, so the tests would no longer follow the paths that ship.
"""

import ast
import collections.abc
import functools
import importlib.machinery
import inspect
import sys
import types
import typing

import jaxtyping


def is_shaped_array(annotation):
    return isinstance(annotation, type) and issubclass(annotation, jaxtyping.AbstractArray)


def mentions_shape(annotation):
    return is_shaped_array(annotation) or any(map(mentions_shape, typing.get_args(annotation)))


def matches(value, annotation):
    """Whether `value` suits a class, or a union, tuple, sequence or mapping that has shapes."""
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if origin is None:
        if annotation is float:
            return isinstance(value, int | float)
        return not isinstance(annotation, type) or isinstance(value, annotation)
    if origin in (typing.Union, types.UnionType):
        return any(matches(value, option) for option in arguments)
    if not isinstance(origin, type):
        return True
    if not isinstance(value, origin):
        return False
    if origin is tuple and arguments[-1] is not ...:
        pairs = zip(value, arguments, strict=True)
        return all(matches(entry, kind) for entry, kind in pairs if mentions_shape(kind))
    if issubclass(origin, collections.abc.Mapping):
        return all(matches(entry, arguments[1]) for entry in value.values())
    if issubclass(origin, collections.abc.Sequence):
        return all(matches(entry, arguments[0]) for entry in value)
    return True


def fail(owner, name, value, annotation):
    found = f"{type(value).__name__} {getattr(value, 'dtype', '')}{getattr(value, 'shape', '')}"
    place = f"{owner.__module__}.{owner.__qualname__}"
    raise AssertionError(f"{place}: {name} is {found}, which does not suit {annotation}")


def check(owner, values, annotations):
    with jaxtyping.jaxtyped("context"):
        for name, annotation in annotations.items():
            if name in values and not matches(values[name], annotation):
                fail(owner, name, values[name], annotation)


def shaped_annotations(owner):
    annotations = inspect.get_annotations(owner)
    return {name: kind for name, kind in annotations.items() if mentions_shape(kind)}


def checked_function(function):
    annotations = shaped_annotations(function)
    if not annotations:
        return function
    signature = inspect.signature(function)
    for name, parameter in signature.parameters.items():
        if name in annotations and parameter.kind == parameter.VAR_POSITIONAL:
            annotations[name] = tuple[annotations[name], ...]

    @functools.wraps(function)
    def checking(*args, **kwargs):
        result = function(*args, **kwargs)
        values = {**signature.bind(*args, **kwargs).arguments, "return": result}
        check(function, values, annotations)
        return result

    del checking.__wrapped__
    checking.__signature__ = signature
    return checking


@functools.lru_cache(maxsize=512)
def shaped_fields(record_type):
    declared = {}
    for owner in reversed(record_type.__mro__):
        declared |= inspect.get_annotations(owner)
    return {name: kind for name, kind in declared.items() if mentions_shape(kind)}


def checked_record(record):
    if annotations := shaped_fields(type(record)):
        check(type(record), {name: getattr(record, name) for name in annotations}, annotations)
    return record


class InsertChecks(ast.NodeTransformer):
    """Decorates every function, and passes on what any call of a class gives."""

    def visit_FunctionDef(self, node):
        self.generic_visit(node)
        node.decorator_list.append(ast.Name("_checked_function", ast.Load()))
        return node

    def visit_Call(self, node):
        self.generic_visit(node)
        name = getattr(node.func, "id", "")
        if name == "cls" or name.lstrip("_")[:1].isupper():
            return ast.Call(ast.Name("_checked_record", ast.Load()), [node], [])
        return node


class CheckingLoader(importlib.machinery.SourceFileLoader):
    def exec_module(self, module):
        tree = InsertChecks().visit(ast.parse(self.get_source(module.__name__)))
        vars(module).update(_checked_function=checked_function, _checked_record=checked_record)
        exec(compile(ast.fix_missing_locations(tree), self.path, "exec"), vars(module))


class CheckingFinder:
    def find_spec(self, name, path, target=None):
        if not name.startswith("jaxdm."):
            return None
        spec = importlib.machinery.PathFinder.find_spec(name, path)
        if spec is not None and spec.origin is not None:
            spec.loader = CheckingLoader(name, spec.origin)
        return spec


def check_shapes_in_jaxdm():
    """Applies to the modules that are imported from now on."""
    sys.meta_path.insert(0, CheckingFinder())
