"""Writes the API reference: a page for each package, with what the test of the public API finds in it."""

import inspect
import re
import sys
import types
import typing
from collections import defaultdict

import typer

from jaxmc.cli.app import build_app
from tests.test_public_api import members, public_objects

PUBLIC = dict(public_objects(prefix="jaxmc."))


def home(found: object) -> str:
    """Of the public names of a function or a class, the one under which it is described."""
    return min((name for name, each in PUBLIC.items() if each is found), key=lambda name: name.count("."))


def _title(text: str, underline: str) -> str:
    return f"{text}\n{underline * len(text)}\n"


def _section(cls: type, heading: str) -> dict[str, str]:
    """What the docstring of a class says of each name under a heading."""
    docstring = inspect.cleandoc(vars(cls).get("__doc__") or "")
    section = re.search(rf"^{heading}:\n((?: +.*\n?)+)", docstring, re.MULTILINE)
    entries = re.findall(r"^ {4}(\w+): (.*(?:\n {5,}.*)*)", section[1] if section else "", re.MULTILINE)
    return {name: " ".join(text.split()) for name, text in entries}


def _bases(cls: type) -> list[type]:
    if not typing.is_typeddict(cls):
        return list(cls.__mro__[1:])
    # Python 3.11 forgets what a TypedDict extends.
    options = filter(typing.is_typeddict, PUBLIC.values())
    return [each for each in options if each.__annotations__.keys() < cls.__annotations__.keys()]


def _member_names(cls: type) -> list[str]:
    return [re.match(r"\w+", member)[0] for member in members(cls)]


def _class_entry(name: str, cls: type) -> str:
    own = _section(cls, "Attributes")
    elsewhere = dict.fromkeys(_section(cls, "Args"), "See the argument of this name.")
    for base in reversed(_bases(cls)):
        elsewhere |= _section(base, "Attributes")
    lines = [f".. autoclass:: {name}\n"]
    for member in _member_names(cls):
        if member in own:
            continue
        found = inspect.getattr_static(cls, member, None)
        if isinstance(found, types.FunctionType | staticmethod | classmethod):
            lines.append(f"   .. automethod:: {member}\n")
        elif isinstance(found, property):
            lines.append(f"   .. autoproperty:: {member}\n")
        else:
            lines.append(f"   .. attribute:: {member}\n\n      {elsewhere.get(member, '')}\n")
    return "\n".join(lines)


def _entry(package: str, name: str, found: object) -> str:
    if not callable(found):
        return f".. data:: {name}\n   :value: {found!r}\n"
    if home(found) != f"{package}.{name}":
        kind = "class" if isinstance(found, type) else "function"
        return f".. {kind}:: {name}\n\n   Another name for :py:obj:`{home(found)}`.\n"
    if isinstance(found, type):
        return _class_entry(name, found)
    return f".. autofunction:: {name}\n"


def _commands() -> str:
    parts = [_title("Commands", "="), "What ``--help`` prints for each command.\n"]
    for name, command in typer.main.get_command(build_app()).commands.items():
        context = typer.Context(command, info_name=f"jaxmc {name}", terminal_width=90)
        indented = [f"   {line}" for line in command.get_help(context).splitlines()]
        parts += [_title(f"jaxmc {name}", "-"), ".. code-block:: text\n", *indented, ""]
    return "\n".join(parts)


def collect() -> dict[str, str]:
    """The text of each page by its path."""
    entries = defaultdict(list)
    for dotted, found in PUBLIC.items():
        package, _, name = dotted.rpartition(".")
        entries[package].append((isinstance(found, type), _entry(package, name, found)))
    pages = {}
    for package, found in sorted(entries.items()):
        summary = inspect.getdoc(sys.modules[package]) or ""
        functions_first = [entry for _, entry in sorted(found, key=lambda pair: pair[0])]
        parts = [_title(package, "="), f".. module:: {package}\n", f"{summary}\n", *functions_first]
        pages[f"docs/reference/{package}.rst"] = "\n".join(parts)
    return pages | {"docs/reference/commands.rst": _commands()}


def names() -> set[str]:
    """Every name that the reference must hold."""
    expected = set(PUBLIC)
    for found in PUBLIC.values():
        if isinstance(found, type):
            expected.update(f"{home(found)}.{member}" for member in _member_names(found))
    return expected
