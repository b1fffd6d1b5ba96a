"""Writes the reference pages that come from the code: the commands, and the keys of each file.

`make docs` runs it. To change a description, edit the help text of the flag, the docstring of the table's
class, or the string under the key's field.
"""

import ast
import importlib
import inspect
import pkgutil
import re
import textwrap
import typing
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import Any
from unittest import mock

import typer
from pydantic import BaseModel
from pydantic.fields import FieldInfo

from loopwright import cli, config

REFERENCE = Path(__file__).parent / "reference"
NOTICE = "<!-- Generated from the code by docs/generate.py. Do not edit: change the code, then make docs. -->"
UNDESCRIBED = "*Not described.*"

Model = type[BaseModel]
Command = Any  # typer does not export the class of its commands and their parameters


@dataclass(frozen=True)
class FileFormat:
    title: str
    key: str  # one that no other file has, by which the file's model is found
    introduction: str


FILES = {
    "plant": FileFormat(
        "Plant file", "model", "This page lists every key of `plant.toml`, the model of the process."
    ),
    "tuning": FileFormat(
        "Tuning file", "cross", "This page lists every key of `tuning.toml`, the pairing and the gains."
    ),
    "site": FileFormat(
        "Site file",
        "tags",
        "This page lists every key of `site.toml`, which connects a tuning to real devices. "
        "[Write a site file](../how-to/write-a-site-file.md) shows how the keys work together.",
    ),
    "scenario": FileFormat(
        "Scenario file",
        "expect",
        "This page lists every key of a scenario file, which describes a test against the soft plant. "
        "[Scenario events](scenario-events.md) says which keys each event and expectation takes.",
    ),
    "token": FileFormat(
        "Token file",
        "tokens",
        "This page lists every key of the file that `loopwright token` maintains. "
        "[Control access](../how-to/control-access.md) shows how to add and remove tokens.",
    ),
}
# The names that the models keep in a dictionary, outermost first, where they are not just NAME.
PLACEHOLDERS = {"model": ("OUTPUT", "INPUT"), "uncertainty": ("OUTPUT", "INPUT"), "loops": ("PV",)}
PROTOCOLS = {
    config.ModbusSettings: "any Modbus device",
    config.ModbusTcpSettings: "Modbus over TCP",
    config.ModbusSerialSettings: "Modbus on a serial line",
    config.OpcUaSettings: "OPC UA",
}
# What the types alone cannot tell.
TAG_KEY = re.compile(
    r"(\w+_)?tag|status|readback|interlock|heartbeat|ready|permit|active|echo|seal|(accepted_)?epoch"
)
KINDS = {
    "handshake": "table, or array of tables",
    "format": "`1`",
    "do": "[event](scenario-events.md)",
    "that": "[expectation](scenario-events.md)",
}
SCALARS = {bool: "true or false", int: "whole number", float: "number", str: "text", Path: "path"}
BOUNDS = {"gt": ">", "ge": "≥", "lt": "<", "le": "≤"}


def pages() -> dict[str, str]:
    """The text of each generated page, by its file name."""
    blocks = {"commands.md": commands_page()} | {f"{kind}-file.md": file_page(kind) for kind in FILES}
    return {name: "\n\n".join([NOTICE, *filter(None, page)]) + "\n" for name, page in blocks.items()}


def markdown_table(headings: list[str], rows: list[list[str]]) -> str:
    cells = [[" ".join(cell.split()).replace("|", r"\|") for cell in row] for row in (headings, *rows)]
    head, *body = (f"| {' | '.join(row)} |" for row in cells)
    return "\n".join([head, "|---" * len(headings) + "|", *body])


def prose(docstring: str | None) -> str:
    """A docstring as Markdown, without its examples and its numpy-style sections."""
    text = re.split(r"^(?:>>> |.+\n-{3,}$)", inspect.cleandoc(docstring or ""), flags=re.MULTILINE)[0]
    return re.sub(r":\w+:`~?", "`", text).replace("``", "`").strip()


# The commands


def command_tree() -> Command:
    """The parser that `loopwright` builds, caught just before it would run."""
    with mock.patch.object(typer.Typer, "__call__", autospec=True) as call:
        cli.main(["--help"])
    return typer.main.get_command(call.call_args.args[0])


def commands_page() -> Iterator[str]:
    root = command_tree()
    yield "# Commands"
    yield (
        "This page lists every command of `loopwright`, with its arguments and flags. "
        "`loopwright COMMAND --help` prints the same text."
    )
    yield prose(root.help)
    yield parameter_table(root)
    summaries = [
        [f"[`{name}`](#{name})", prose(command.help).partition("\n\n")[0]]
        for name, command in subcommands(root)
    ]
    yield markdown_table(["Command", "Purpose"], summaries)
    for name, command in subcommands(root):
        yield from command_sections(command, [name])


def subcommands(group: Command) -> list[tuple[str, Command]]:
    return [(name, each) for name, each in sorted(getattr(group, "commands", {}).items()) if not each.hidden]


def command_sections(command: Command, words: list[str]) -> Iterator[str]:
    usage = ["loopwright", *words]
    for each in command.params:
        if each.required or each.param_type_name == "argument":
            usage.append(spelling(each) if each.required else f"[{spelling(each)}]")
    usage += ["[FLAGS]", "COMMAND ..."] if subcommands(command) else ["[FLAGS]"]
    yield f"{'#' * (len(words) + 1)} {' '.join(words)}"
    yield f"```text\n{' '.join(usage)}\n```"
    yield prose(command.help) or UNDESCRIBED
    yield parameter_table(command)
    for name, child in subcommands(command):
        yield from command_sections(child, [*words, name])


def spelling(parameter: Command) -> str:
    """An argument or a flag as it is typed, such as `--form pi|pid`."""
    kind = getattr(parameter, "type_descriptor", None) or parameter.type  # by typer's version
    value = parameter.metavar or "|".join(getattr(kind, "choices", None) or ()) or parameter.name.upper()
    if parameter.param_type_name == "argument":
        return value
    names = ", ".join([*parameter.opts, *parameter.secondary_opts])
    return names if parameter.is_flag else f"{names} {value}"


def parameter_table(command: Command) -> str:
    rows = [
        [f"`{spelling(each)}`", parameter_default(each), each.help or UNDESCRIBED]
        for each in command.params
        if not each.hidden
    ]
    return markdown_table(["Argument or flag", "Default", "Description"], rows) if rows else ""


def parameter_default(parameter: Command) -> str:
    default = parameter.default
    if parameter.required:
        return "required"
    if isinstance(default, bool) and parameter.secondary_opts:
        return f"`{(parameter.opts if default else parameter.secondary_opts)[0]}`"
    if default is False or default in (None, "", (), []):
        return ""
    return f"`{default:g}`" if isinstance(default, float) else f"`{default}`"


# The files


def is_model(value: object) -> bool:
    return inspect.isclass(value) and issubclass(value, BaseModel)


def model_with(*keys: str) -> Model:
    """The one model that has these keys. Keys are promised to stay, whereas internal names may change."""
    modules = pkgutil.walk_packages(config.__path__, f"{config.__name__}.")
    values = [value for each in modules for value in vars(importlib.import_module(each.name)).values()]
    (model,) = {each for each in values if is_model(each) and set(keys) <= each.model_fields.keys()}
    return model


@cache
def descriptions(model: type) -> dict[str, str]:
    """The string under each field in the source of a model and of its bases."""
    found: dict[str, str] = {}
    for base in reversed(model.__mro__):
        if base.__module__.startswith("loopwright."):
            for pair in pairwise(ast.parse(textwrap.dedent(inspect.getsource(base))).body[0].body):
                match pair:
                    case ast.AnnAssign(target=ast.Name(id=name)), ast.Expr(ast.Constant(str(text))):
                        found[name] = prose(text)
    return found


def file_page(kind: str) -> Iterator[str]:
    file = FILES[kind]
    yield f"# {file.title}"
    yield file.introduction
    yield (
        'A duration is text with a unit, such as `"500ms"`, `"2s"`, `"5min"` or `"1h"`. A path is relative '
        "to the file. A key with no default may be left out unless it is marked as required. "
        "[File syntax](file-syntax.md) has the rules that all files share."
    )
    yield from table_sections(model_with("format", file.key), "Top level", "")


def table_sections(model: Model, heading: str, path: str) -> Iterator[str]:
    """The section of one table, followed by those of the tables inside it."""
    yield from section(model, heading, top_level=not path)
    if model is config.DeviceSettings:
        for variant, protocol in PROTOCOLS.items():
            yield from section(variant, f"Further keys for {protocol}", level=3, without=variant.__base__)
    shown: dict[Model, str] = {}
    for name, field in model.model_fields.items():
        inner, inner_path, is_array = nested_table(name, field, path)
        header = f"`[[{inner_path}]]`" if is_array else f"`[{inner_path}]`"
        if inner in shown:
            yield f"## {header}"
            yield f"This table has the same keys as {shown[inner]}."
        elif is_model(inner):
            shown[inner] = header
            yield from table_sections(inner, header, f"{inner_path}.")
        elif inner is config.Transfer:
            yield f"## `{inner_path}`"
            yield "A transfer function is a number, [an expression](file-syntax.md), or one of these tables."
            yield from section(model_with("gain", "lags"), "Gain and time constants", level=3)
            yield from section(model_with("num", "den"), "Polynomials", level=3)


def nested_table(name: str, field: FieldInfo, path: str) -> tuple[Any, str, bool]:
    """What a field holds inside its dictionaries and arrays, the TOML path to that, and if it is an array."""
    placeholders = iter(PLACEHOLDERS.get(name, ("NAME",)))
    inner, path, is_array = unwrap(field.annotation)[0], path + name, False
    while (origin := typing.get_origin(inner)) in (dict, tuple):
        path += f".{next(placeholders)}" if origin is dict else ""
        is_array = origin is tuple and inner != tuple[config.Handshake, ...]  # usually one plain table
        inner = unwrap(typing.get_args(inner)[origin is dict])[0]
    return inner, path, is_array


def section(
    model: Model, heading: str, *, level: int = 2, without: Model | None = None, top_level: bool = False
) -> Iterator[str]:
    inherited = without.model_fields if without else {}
    rows = [
        [
            f"`{field.alias or name}`",
            kind_of_key(name, field),
            "the file's name" if top_level and name == "name" else default_of(field),
            descriptions(model).get(name) or UNDESCRIBED,
        ]
        for name, field in model.model_fields.items()
        if name not in inherited
    ]
    yield f"{'#' * level} {heading}"
    yield prose(model.__doc__)
    yield markdown_table(["Key", "Type", "Default", "Description"], rows)


def unwrap(annotation: Any) -> tuple[Any, list[Any]]:
    """A type without `Annotated` and `| None`, and the validators and bounds that were attached to it."""
    arguments = typing.get_args(annotation)
    if typing.get_origin(annotation) is typing.Annotated:
        inner, rules = unwrap(arguments[0])
        return inner, rules + [rule for each in arguments[1:] for rule in getattr(each, "metadata", [each])]
    if len(arguments) == 2 and arguments[1] is type(None):
        return unwrap(arguments[0])
    return annotation, []


def field_type(field: FieldInfo) -> tuple[Any, list[Any]]:
    inner, rules = unwrap(field.annotation)
    return inner, rules + field.metadata


def is_duration(rules: list[Any]) -> bool:
    return any(getattr(rule, "func", None) is config.parse_duration for rule in rules)


def kind_of_key(name: str, field: FieldInfo) -> str:
    kind = KINDS.get(name) or kind_of(*field_type(field))
    return "tag name" if kind == "text" and TAG_KEY.fullmatch(name) else kind


def kind_of(annotation: Any, rules: list[Any]) -> str:
    """A type in a user's words. One that is unknown here raises a KeyError, so that it gets a wording."""
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if is_model(annotation):
        return "table"
    if origin is dict:
        return "tables, by name"
    if origin is typing.Literal:
        return "one of " + ", ".join(f'`"{choice}"`' for choice in arguments)
    if origin is tuple:
        if arguments[-1] is not ...:
            return "two numbers"
        return "array of " + re.sub("(number|table)", r"\1s", kind_of(*unwrap(arguments[0])))
    if arguments:
        return " or ".join(kind_of(*unwrap(each)) for each in arguments)
    limits = {
        sign: getattr(rule, key) for key, sign in BOUNDS.items() for rule in rules if hasattr(rule, key)
    }
    bounds = [f"{sign} {limit if annotation is int else f'{limit:g}'}" for sign, limit in limits.items()]
    return f"{'duration' if is_duration(rules) else SCALARS[annotation]} {', '.join(bounds)}".strip()


def default_of(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    value = field.get_default(call_default_factory=True)
    if value in (None, "", (), {}) or isinstance(value, BaseModel):
        return ""
    return f"`{toml(config.format_duration(value) if is_duration(field_type(field)[1]) else value)}`"


def toml(value: object) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(map(toml, value))}]"
    return f'"{value}"' if isinstance(value, str | Path) else str(value).lower()


if __name__ == "__main__":
    for page, content in pages().items():
        (REFERENCE / page).write_text(content, encoding="utf-8")
