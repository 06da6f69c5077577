"""The repository's Markdown: its code, and the site's sources, whose paths are the same so that links still hold."""

import re
import shlex
import tomllib
from pathlib import Path
from typing import Any

NAVIGATION = Path("scripts/website/navigation.toml")
_LANGUAGES = {".py": "python", ".toml": "toml", ".sbatch": "bash"}
_BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)
_LINK = re.compile(r"(?<!!)\[[^\]]*\]\((?!\w+:)([^)#\s]+)")


def all_pages(root: Path) -> list[Path]:
    return [root / "README.md", *sorted((root / "docs").rglob("*.md"))]


def code_blocks(page: Path, language: str = "python|py") -> list[str]:
    return re.findall(rf"^```(?:{language})\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


def run_python(page: Path) -> dict[str, Any]:
    """Runs a page's blocks as one script, and returns the names that they define.

    A block that starts with a comment such as ``# well.py`` is also saved under that name, and the lines of a
    ``console`` block that start with ``$ jaxmc`` are run in their turn.
    """
    names = {}
    for language, block in _BLOCK.findall(page.read_text(encoding="utf-8")):
        if named := re.match(r"# (\w+\.(?:py|toml))\n", block):
            Path(named[1]).write_text(block, encoding="utf-8")
        if language in ("python", "py"):
            exec(compile(block, str(page), "exec"), names)
        elif language == "console":
            for arguments in re.findall(r"^\$ jaxmc (.*)", block, re.MULTILINE):
                _run_command(arguments)
    return names


def _run_command(arguments: str) -> None:
    from jaxmc.cli import main

    try:
        main(shlex.split(arguments))
    except SystemExit as end:
        if end.code:
            raise RuntimeError(f"jaxmc {arguments} ended with status {end.code}") from None


def read_navigation(root: Path) -> dict[str, list[str]]:
    """The pages of each section. Refuses a list that differs from what is in docs/."""
    sections = tomllib.loads((root / NAVIGATION).read_text(encoding="utf-8"))
    listed = {page for pages in sections.values() for page in pages}
    present = {path.relative_to(root / "docs").as_posix() for path in (root / "docs").rglob("*.md")}
    problems = [
        f'docs/{page} is not in the navigation; add "{page}" to a section of {NAVIGATION}'
        for page in sorted(present - listed)
    ]
    problems += [f"docs/{page} does not exist; remove it from {NAVIGATION}" for page in sorted(listed - present)]
    if problems:
        raise ValueError("\n".join(problems))
    return sections


def contents(pages: list[str], **options: str) -> str:
    """The directive that puts pages into the sidebar."""
    lines = [f":{name}: {value}" for name, value in options.items()]
    return "\n".join(["", "```{toctree}", *lines, *pages, "```", ""])


def collect(root: Path) -> dict[str, str]:
    """The text of each page by its path. The README becomes the home page, and each linked file gets a page."""
    sections = read_navigation(root)
    sources = {}
    for path in all_pages(root):
        text = path.read_text(encoding="utf-8")
        sources[path.relative_to(root).as_posix()] = re.sub(r"(\]\((?:\.\./)+)README\.md", r"\1index.md", text)
        for link in _LINK.findall(text):
            sources |= _listing(root, (path.parent / link).resolve())
    sources["index.md"] = sources.pop("README.md")
    for caption, pages in sections.items():
        sources["index.md"] += contents([f"docs/{page}" for page in pages], caption=caption, hidden="")
    return sources


def _listing(root: Path, target: Path) -> dict[str, str]:
    """A page that shows a linked file or folder. A link to nothing gets none, and Sphinx reports it."""
    if not target.exists() or not target.is_relative_to(root) or target.suffix in (".md", ".png"):
        return {}
    name = target.relative_to(root).as_posix()
    if target.is_dir():
        text = "\n".join(sorted(path.name for path in target.iterdir() if path.name != "__pycache__"))
    else:
        text = target.read_text(encoding="utf-8").rstrip()
    language = _LANGUAGES.get(target.suffix, "text")
    header = "---\norphan: true\nnosearch: true\n---"
    return {f"{name}.md": f"{header}\n# `{name}`\n\n``````{language}\n{text}\n``````\n"}
