"""Builds the site with Sphinx, and fails on any warning. Run it through scripts/docs."""

import argparse
import gc
import io
import shutil
import sys
import tempfile
from pathlib import Path

from sphinx.application import Sphinx
from sphinx.util.console import strip_escape_sequences
from sphinx.util.docutils import docutils_namespace, patch_docutils

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
sys.path.insert(0, str(ROOT))

from scripts.website import pages, reference  # noqa: E402


def write_sources(folder: Path) -> None:
    sources = pages.collect(ROOT)
    generated = reference.collect()
    sources["docs/reference.md"] += pages.contents([f"/{path}" for path in generated], maxdepth="1")
    shutil.copytree(ROOT / "docs", folder / "docs")
    for path, text in (sources | generated).items():
        (folder / path).parent.mkdir(parents=True, exist_ok=True)
        (folder / path).write_text(text, encoding="utf-8")


def build(site: Path) -> list[str]:
    """Writes the site, and returns what is wrong with it."""
    warnings = io.StringIO()
    with tempfile.TemporaryDirectory() as scratch, patch_docutils(HERE), docutils_namespace():
        sources = Path(scratch).resolve() / "sources"
        write_sources(sources)
        app = Sphinx(sources, HERE, site, Path(scratch) / "trees", "html", status=None, warning=warnings)
        app.build(force_all=True)
    # Name each page as the repository does.
    report = strip_escape_sequences(warnings.getvalue())
    report = report.replace(f"{sources}/index.md", "README.md").replace(f"{sources}/", "")
    missing = reference.names() - set(app.env.domains["py"].objects)
    return report.splitlines() + [f"{name} is public, but is not in the reference" for name in sorted(missing)]


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/docs", description="Build the documentation as a site.")
    parser.add_argument("folder", nargs="?", type=Path, default=ROOT / "site", help="where it goes; by default site/")
    site = parser.parse_args().folder.resolve()
    gc.disable()  # Scanning the document trees again and again would take much of the time.
    try:
        problems = build(site)
    except ValueError as error:
        problems = [str(error)]
    if problems:
        sys.exit("\n".join(problems))
    print(f"Open {site / 'index.html'}")


if __name__ == "__main__":
    main()
