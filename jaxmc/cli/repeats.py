"""An option that is given twice. Typer would keep the last value, and say nothing."""

import sys
from typing import Any

from typer.core import TyperCommand

_LISTS = ("LIST", "VALUES")


class Command(TyperCommand):
    """Joins the values of an option that takes a list, and warns of any other value that is dropped."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        valued = [each for each in self.params if each.param_type_name == "option" and not getattr(each, "is_flag", 0)]
        options = {name.lower(): option for option in valued for name in option.opts}
        given: dict[Any, list[str]] = {}
        words = iter(args)
        for word in words:
            if word == "--":
                break
            name, value = _split(word)
            if name.lower() in options:
                given.setdefault(options[name.lower()], []).append(next(words, "") if value is None else value)

        joined = []
        for option, values in given.items():
            name = option.opts[0]
            if len(values) > 1 and option.metavar in _LISTS:
                joined.append(f"{name}={','.join(values)}")
            elif len(set(values)) > 1:
                print(
                    f"jaxmc: warning: {name} takes one value, so only the last, {values[-1]!r}, counts", file=sys.stderr
                )
        end = args.index("--") if "--" in args else len(args)
        return super().parse_args(ctx, [*args[:end], *joined, *args[end:]])


def _split(word: str) -> tuple[str, str | None]:
    """An option's name, and the value that is written on to it."""
    if not word.startswith("--"):
        return word[:2], word[2:] or None
    name, equals, value = word.partition("=")
    return name, value if equals else None
