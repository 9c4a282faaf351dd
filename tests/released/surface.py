"""All that a program can rely on, a line for each fact, so that a later release can only add lines."""

import dataclasses
import inspect
import typing

import click

import proofpress.owner
import proofpress.publisher
import proofpress.subject
from proofpress.scripts.cli.main import proofpress as command


def current_surface():
    lines, seen = set(_command("proofpress", command)), set()
    for role in (proofpress.owner, proofpress.publisher, proofpress.subject):
        for name in role.__all__:
            lines.add(f"{role.__name__} exports {name}")
            value = getattr(role, name)
            lines.update(_class(value, seen) if inspect.isclass(value) else _function(name, value, seen))
    return sorted(lines)


def _class(cls, seen):
    if cls in seen:
        return
    seen.add(cls)
    if issubclass(cls, Exception):
        yield from (f"{cls.__name__} is a {base.__name__}" for base in cls.__mro__[1:])
        yield from (f"{cls.__name__}.{name} = {getattr(cls, name, None)}" for name in ("kind", "exit_status"))
        return
    if dataclasses.is_dataclass(cls):
        for field in dataclasses.fields(cls):
            yield f"{cls.__name__} has {field.name}"
            yield from _reachable(field.type, seen)
    for name, member in inspect.getmembers(cls, inspect.isroutine):
        if not name.startswith("_") or (name == "__init__" and cls.__name__ in _MADE_BY_CALLERS):
            yield from _function(f"{cls.__name__}.{name}", member, seen)


_MADE_BY_CALLERS = ("Publisher", "ServerOptions", "Subject")


def _function(name, function, seen):
    yield f"{name}()"
    signature = inspect.signature(function)
    for place, parameter in enumerate(signature.parameters.values()):
        if parameter.kind == parameter.VAR_KEYWORD:
            (options,) = typing.get_args(parameter.annotation)
            yield from (f"{name}() takes {option}" for option in options.__annotations__)
        elif parameter.name != "self":
            yield f"{name}() takes {parameter.name}"
            if parameter.kind != parameter.KEYWORD_ONLY:
                yield f"{name}() takes {parameter.name} in place {place}"
            if parameter.default is not parameter.empty:
                yield f"{name}() may omit {parameter.name}"
    yield from _reachable(signature.return_annotation, seen)


def _reachable(annotation, seen):
    """A result's fields are public, though its class need not be exported."""
    if dataclasses.is_dataclass(annotation):
        yield from _class(annotation, seen)
    for inner in typing.get_args(annotation):
        yield from _reachable(inner, seen)


def _command(words, found):
    yield words
    arguments = [each for each in found.params if isinstance(each, click.Argument)]
    yield from (f"{words} takes argument {place}" for place, _ in enumerate(arguments, 1))
    yield from (f"{words} may omit argument {place}" for place, each in enumerate(arguments, 1) if not each.required)
    for option in (each for each in found.params if isinstance(each, click.Option)):
        for flag in option.opts:
            yield f"{words} {flag}{'' if option.is_flag else ' VALUE'}"
            if not option.required:
                yield f"{words} may omit {flag}"
            if option.multiple:
                yield f"{words} may repeat {flag}"
            yield from (f"{words} {flag} {choice}" for choice in getattr(option.type, "choices", ()))
    if isinstance(found, click.Group):
        context = click.Context(found)
        for name in found.list_commands(context):
            yield from _command(f"{words} {name}", found.get_command(context, name))
