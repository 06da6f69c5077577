"""The code in the docs runs, their links lead somewhere, and the site holds all of them. scripts/docs builds it."""

import csv
import math
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from jaxmc.cli import main
from scripts.website import docstrings, pages, reference
from tests.test_public_api import PINNED

ROOT = Path(__file__).parents[1]
PAGES = pages.all_pages(ROOT)
EXTENDING = ROOT / "docs" / "extending.md"
WITH_CODE = [page for page in PAGES if pages.code_blocks(page) and page != EXTENDING]


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def links_in(page):
    prose = re.sub(r"```.*?```|`.*?`", "", page.read_text(), flags=re.DOTALL)
    return re.findall(r"\]\((?!http|#)([^)#\s]+)", prose)


@pytest.mark.release
@pytest.mark.parametrize("page", WITH_CODE, ids=name_of)
def test_python_blocks_run_without_flags(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "mc" in pages.run_python(page)
    drawn = tmp_path / f"{page.stem}.png"
    if page.parent.name == "tutorials" and drawn.exists():
        # Pixels depend on Matplotlib's version, so only the size is compared.
        shown = ROOT / "docs" / "figures" / f"tutorial-{drawn.name}"
        assert plt.imread(drawn).shape[:2] == plt.imread(shown).shape[:2]


@pytest.mark.release
def test_the_examples_of_extending_jaxmc_give_their_exact_answers(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = pages.run_python(EXTENDING)
    for found, exact in [
        (names["chains"].estimates, 0.8),
        (names["gas"].estimates["density"], 1 / 3),
        (names["energy"], -15 / 32),
        (names["paths"].mean, 1 + 1 / math.e),
    ]:
        assert abs(found.value - exact) < 4 * found.error < 0.06

    Path("ball.py").write_text(pages.code_blocks(EXTENDING)[-1])
    Path("ball.toml").write_text(pages.code_blocks(EXTENDING, "toml")[0])
    with pytest.raises(SystemExit, match=r"^0$"):
        main(["run", "ball.toml"])
    rows = csv.DictReader(Path("ball.csv").read_text().splitlines())
    for row, exact in zip(rows, [math.pi, 4 * math.pi / 3], strict=True):
        assert abs(float(row["volume"]) - exact) < 4 * float(row["volume_error"]) < 0.07


def test_links_lead_to_files_and_the_readme_lists_every_page():
    assert [link for page in PAGES for link in links_in(page) if not (page.parent / link).exists()] == []
    assert set(map(name_of, PAGES[1:])) <= set(links_in(PAGES[0]))


def test_the_site_holds_every_page():
    assert {"index.md", *map(name_of, PAGES[1:])} <= set(pages.collect(ROOT))


@pytest.fixture
def small_project(tmp_path):
    files = {
        "README.md": "# Home\n",
        "docs/deep/guide.md": "# Guide\n[home](../../README.md#home), [code](../../run.py), [gone](../../gone.py)\n",
        "run.py": "print('```')\n",
        pages.NAVIGATION: 'Guides = ["deep/guide.md"]\n',
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    return tmp_path.resolve()


def test_the_readme_becomes_the_home_page_and_a_linked_file_gets_a_page(small_project):
    sources = pages.collect(small_project)
    assert set(sources) == {"index.md", "docs/deep/guide.md", "run.py.md"}
    assert "[home](../../index.md#home)" in sources["docs/deep/guide.md"]
    assert "print('```')" in sources["run.py.md"]


def test_a_page_that_the_navigation_lacks_or_invents_is_refused_with_the_fix(small_project):
    (small_project / "docs/deep/guide.md").rename(small_project / "docs/new.md")
    with pytest.raises(ValueError, match=r'add "new.md" to a section of .*\ndocs/deep/guide.md does not exist'):
        pages.collect(small_project)


def test_the_reference_answers_for_every_pinned_name():
    lines = [line.removeprefix("class ") for line in PINNED.read_text().splitlines()]
    pinned = {"jaxmc." + re.match(r"[\w.]+", line)[0] for line in lines if not line.startswith("jaxmc ")}
    # The members of a class with two names are described once.
    for name in pinned - reference.names():
        owner, _, member = name.rpartition(".")
        assert f"{reference.home(reference.PUBLIC[owner])}.{member}" in reference.names()


@pytest.mark.parametrize(
    ("line", "markup"),
    [
        ("|psi| of shape (n, *shape), ``a * |b|``", r"\|psi\| of shape (n, \*shape), ``a * |b|``"),
        ("    **options: `rtol`", "    **options: ``rtol``"),
        ("a `Run` of `Estimate`s", r"a :py:obj:`Run <jaxmc.vmc.Run>` of :py:obj:`Estimate <jaxmc.Estimate>`\ s"),
        ("see docs/vmc.md.", "see :doc:`/docs/vmc`."),
        ("`energy` or `Unknown`", "``energy`` or ``Unknown``"),
    ],
)
def test_docstrings_stay_text_and_link_only_what_is_certain(line, markup):
    assert docstrings.to_markup(line, "jaxmc.vmc.optimize") == markup
