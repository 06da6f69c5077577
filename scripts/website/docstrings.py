"""A Sphinx extension that reads the docstrings as they are written: as plain text, with names between backticks."""

import re
from pathlib import Path

from scripts.website.reference import PUBLIC, home

# Code stays as it is, and so do the stars of "**options:". Any other bar or star is text, as in |psi| or (n, *shape).
_MARKUP = re.compile(r"``.*?``|^ *\*+\w+:|`(?P<name>[^`]+)`(?P<suffix>\w)?|(?P<sign>[|*])|(?P<page>docs/[\w/-]+\.md)")
_ROOT = Path(__file__).resolve().parents[2]


def _target(name: str, owner: str) -> str | None:
    """The public object that `name` means in the docstring of `owner`, if that is beyond doubt."""
    # A bare word in lower case is as likely to be an argument as a function.
    if not re.fullmatch(r"[A-Z]\w+|\w+(\.\w+)+", name):
        return None
    ending = "." + re.sub(r"^(mc|jaxmc)\.", "", name)
    matches = [dotted for dotted, found in PUBLIC.items() if dotted.endswith(ending) and callable(found)]
    neighbours = [dotted for dotted in matches if dotted.split(".")[1] == owner.split(".")[1]]
    homes = {home(PUBLIC[dotted]) for dotted in neighbours or matches}
    return homes.pop() if len(homes) == 1 else None


def to_markup(line: str, owner: str) -> str:
    def rewrite(match: re.Match) -> str:
        if match["sign"]:
            return "\\" + match["sign"]
        if match["page"] and (_ROOT / match["page"]).exists():
            return f":doc:`/{match['page'].removesuffix('.md')}`"
        if not match["name"]:
            return match[0]
        target = _target(match["name"], owner)
        name = f":py:obj:`{match['name']} <{target}>`" if target else f"``{match['name']}``"
        return f"{name}\\ {match['suffix']}" if match["suffix"] else name

    return _MARKUP.sub(rewrite, line)


def _prepare(app, what, owner, found, options, lines):
    in_example = False
    for number, line in enumerate(lines):
        in_example = line.lstrip().startswith(">>>") or (in_example and bool(line.strip()))
        if not in_example:
            lines[number] = to_markup(line, owner)


def _hide_private_fields(app, what, owner, found, options, signature, returned):
    return signature and re.sub(r", _\w+(=\w+)?(?=[,)])", "", signature), returned


def setup(app):
    app.connect("autodoc-process-signature", _hide_private_fields)
    app.connect("autodoc-process-docstring", _prepare, priority=400)  # Before Napoleon adds markup of its own.
