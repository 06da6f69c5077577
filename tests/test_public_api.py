"""The public names and signatures are kept for good. After adding one, run this file to rewrite the list."""

import dataclasses
import enum
import inspect
import types
from pathlib import Path

import typer

import jaxmc
from jaxmc.cli.app import build_app

PINNED = Path(__file__).with_name("data") / "public-api.txt"


def public_objects(module=jaxmc, prefix=""):
    for name in module.__all__:
        found = getattr(module, name)
        if isinstance(found, types.ModuleType):
            yield from public_objects(found, f"{prefix}{name}.")
        else:
            yield prefix + name, found


def signature(function):
    def plain(parameter):
        default = parameter.default
        if callable(default) and default is not parameter.empty:
            default = getattr(default, "__name__", type(default).__name__)
        return parameter.replace(annotation=parameter.empty, default=default)

    return str(inspect.Signature([plain(each) for each in inspect.signature(function).parameters.values()]))


def members(cls):
    if issubclass(cls, enum.Enum):
        return [f"{each.name} = {each.value}" for each in cls]
    fields = [each.name for each in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else cls.__annotations__
    ours = {
        name: item
        for base in cls.__mro__[::-1]
        if base.__module__.startswith("jaxmc")
        for name, item in vars(base).items()
    }
    methods = [
        name + signature(getattr(cls, name))
        for name, item in ours.items()
        if isinstance(item, types.FunctionType | staticmethod | classmethod)
    ]
    properties = [name for name, item in ours.items() if isinstance(item, property)]
    return [name for name in [*fields, *sorted(properties + methods)] if not name.startswith("_")]


def describe():
    lines = []
    for name, found in public_objects():
        if isinstance(found, type):
            lines += [f"class {name}", *(f"{name}.{member}" for member in members(found))]
        else:
            lines.append(name + (signature(found) if callable(found) else ""))
    for name, command in typer.main.get_command(build_app()).commands.items():
        lines.append(" ".join(["jaxmc", name, *(option for each in command.params for option in each.opts)]))
    return lines


def test_names_signatures_and_options_are_as_pinned():
    assert describe() == PINNED.read_text().splitlines()


def test_every_public_function_and_class_has_an_example():
    assert [name for name, found in public_objects() if callable(found) and ">>>" not in (found.__doc__ or "")] == []


if __name__ == "__main__":
    PINNED.write_text("\n".join(describe()) + "\n")
