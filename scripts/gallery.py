"""Run the labs at full size and the tutorials, and redraw their figures in docs/figures. Name some to do only those."""

import contextlib
import io
import sys
import tempfile
import time
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

from jaxmc import labs

ROOT = Path(__file__).resolve().parent.parent
FIGURES = ROOT / "docs" / "figures"
sys.path.insert(0, str(ROOT))

from scripts.website.pages import run_python  # noqa: E402

# Those whose own Python saves the figure that they show.
TUTORIALS = {
    page.stem: page
    for page in sorted((ROOT / "docs" / "tutorials").glob("*.md"))
    if f'savefig("{page.stem}.png")' in page.read_text(encoding="utf-8")
}


def save_small(picture, name):
    # A palette makes the file a quarter of the size.
    small = Image.open(picture).convert("RGB").quantize(96, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    small.save(FIGURES / f"{name}.png", optimize=True)


def redraw_lab(name):
    began = time.perf_counter()
    sheet, picture = labs.run(name), io.BytesIO()
    sheet.figure.savefig(picture, format="png", dpi=72)
    plt.close(sheet.figure)
    save_small(picture, f"lab-{name}")
    print(f"{name}, {time.perf_counter() - began:.0f} s\n{sheet}\n", flush=True)


def redraw_tutorial(name):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        run_python(TUTORIALS[name])
        save_small(f"{name}.png", f"tutorial-{name}")
    plt.close("all")


if __name__ == "__main__":
    for name in sys.argv[1:] or [*labs.titles(), *TUTORIALS]:
        redraw = redraw_tutorial if name in TUTORIALS else redraw_lab
        redraw(name)
