"""The public surface of the installed product, and what in it would break a user of an earlier one.

A surface is {entry: {member: [trait, ...]}}: a function and its arguments, a command and its flags, a table
and its keys. Everything in it must stay, except the trait REQUIRED, which may go and must not come.
"""

import enum
import importlib
import inspect
import itertools
import pkgutil
import typing
from importlib.metadata import entry_points
from unittest import mock

import typer
from pydantic import BaseModel

REQUIRED = "required"
PUBLIC_MODULES = (
    "config",
    "adapters",
    "design",
    "design.records",
    "design.identification",
    "design.export",
    "simulator",
    "runtime.control",
)
# A file's model is recognised by a key that only it has, so that its class may move or be renamed.
FILE_KEYS = {"plant": "model", "tuning": "cross", "site": "tags", "scenario": "expect", "tokens": "tokens"}


def breaks(released, now):
    found = []
    for entry, members in released.items():
        if entry not in now:
            found.append(f"{entry} is gone")
            continue
        for member, traits in members.items():
            if member not in now[entry]:
                found.append(f"{entry}: {member} is gone")
            elif lost := [each for each in traits if each not in (REQUIRED, *now[entry][member])]:
                found.append(f"{entry}: {member} is no longer {', '.join(lost)}")
        for member, traits in now[entry].items():
            if REQUIRED in traits and REQUIRED not in members.get(member, ()):
                found.append(f"{entry}: {member} is now required")
    return found


def python_names():
    surface = {}
    for module in (importlib.import_module(f"loopwright.{name}") for name in PUBLIC_MODULES):
        for name in module.__all__:
            entry, value = f"{module.__name__}.{name}", getattr(module, name)
            surface[entry] = _call(value)
            if inspect.isclass(value):
                surface[entry] |= _attributes(value) | _exception_bases(value)
                for method, function in _methods(value):
                    surface[f"{entry}.{method}"] = _call(function)
    return surface


def _call(function):
    """Its arguments, unless they are Python's own, which differ between Python's versions."""
    if inspect.isclass(function):
        constructed = inspect.isfunction(function.__init__) or inspect.isfunction(function.__new__)
        if not constructed or issubclass(function, enum.Enum) or typing.Protocol in function.__bases__:
            return {}
    elif not inspect.isroutine(function):
        return {}
    members = {"()": ["async" if inspect.iscoroutinefunction(function) else "sync"]}
    parameters = [each for each in inspect.signature(function).parameters.values() if each.name != "self"]
    for place, each in enumerate(parameters):
        if each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            members["*" if each.kind is each.VAR_POSITIONAL else "**"] = []
            continue
        name = f"#{place}" if each.kind is each.POSITIONAL_ONLY else each.name
        members[name] = [] if each.kind is each.KEYWORD_ONLY else [f"at {place}"]
        members[name] += [REQUIRED] if each.default is each.empty else []
    return members


def _attributes(cls):
    """The fields, properties and methods that the product defines, and none that a library adds."""
    ours = [base for base in cls.__mro__ if base.__module__.startswith("loopwright.")]
    names = {name for base in ours for name in (*vars(base), *inspect.get_annotations(base))}
    return {f".{name}": [] for name in sorted(names) if not name.startswith(("_", "model_"))}


def _methods(cls):
    for name in (each.removeprefix(".") for each in _attributes(cls)):
        found = inspect.getattr_static(cls, name, None)
        if inspect.isfunction(found) or isinstance(found, classmethod | staticmethod):
            yield name, getattr(cls, name)


def _exception_bases(cls):
    """An `except` clause that caught it must still catch it."""
    bases = cls.__mro__[1:] if issubclass(cls, Exception) else ()
    return {f"is {base.__name__}": [] for base in bases if issubclass(base, Exception)}


def command_tree():
    """The parser that the installed `loopwright` script builds."""
    (script,) = entry_points(group="console_scripts", name="loopwright")
    with mock.patch.object(typer.Typer, "__call__", autospec=True) as call:
        script.load()(["--help"])
    return typer.main.get_command(call.call_args.args[0])


def commands(command, words="loopwright"):
    members, arguments = {}, itertools.count(1)
    for each in (each for each in command.params if not getattr(each, "hidden", False)):
        traits = ["a switch" if getattr(each, "is_flag", False) else "a value"]
        traits += ["repeatable"] if each.multiple or each.nargs == -1 else []
        kind = getattr(each, "type_descriptor", None) or each.type  # by typer's version
        traits += [f"= {choice}" for choice in getattr(kind, "choices", None) or ()]
        traits += [REQUIRED] if each.required else []
        is_option = each.param_type_name == "option"
        names = [*each.opts, *each.secondary_opts] if is_option else [f"argument {next(arguments)}"]
        members |= dict.fromkeys(names, traits)
    surface = {words: members}
    for name, child in getattr(command, "commands", {}).items():
        surface |= commands(child, f"{words} {name}")
    return surface


def file_model(kind):
    package = importlib.import_module("loopwright.config")
    modules = pkgutil.walk_packages(package.__path__, "loopwright.config.")
    values = [value for each in modules for value in vars(importlib.import_module(each.name)).values()]
    keys = {"format", FILE_KEYS[kind]}
    (model,) = {each for each in values if _is_model(each) and keys <= each.model_fields.keys()}
    return model


def file_keys():
    return {entry: keys for kind in FILE_KEYS for entry, keys in table_keys(file_model(kind), kind)}


def table_keys(model, entry):
    """Yields the table's entry with its keys, and those of the tables under it."""
    keys = {}
    for name, field in model.model_fields.items():
        key, parts = field.alias or name, list(_parts(field.annotation))
        keys[key] = [f"= {part}" for part in parts if isinstance(part, str)]
        keys[key] += [REQUIRED] if field.is_required() else []
        for table in filter(_is_model, parts):
            yield from table_keys(table, f"{entry}.{key}")
            for variant in _public_subclasses(table):  # each protocol's device settings
                yield from table_keys(variant, f"{entry}.{key} as {variant.__name__}")
    yield entry, keys


def _parts(annotation):
    """The classes and the keywords anywhere in a type."""
    arguments = typing.get_args(annotation)
    if typing.get_origin(annotation) is typing.Annotated:
        arguments = arguments[:1]
    yield from (part for each in arguments for part in _parts(each)) if arguments else [annotation]


def _is_model(value):
    return inspect.isclass(value) and issubclass(value, BaseModel)


def _public_subclasses(model):
    config = importlib.import_module("loopwright.config")
    public = (getattr(config, name) for name in config.__all__)
    return [each for each in public if _is_model(each) and issubclass(each, model) and each is not model]
