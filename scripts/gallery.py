"""Run the labs at full size, and redraw their figures in docs/figures. Name some labs to redraw only those."""

import io
import sys
import time
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

from jaxmc import labs

FIGURES = Path(__file__).resolve().parent.parent / "docs" / "figures"


def redraw(name):
    began = time.perf_counter()
    sheet, picture = labs.run(name), io.BytesIO()
    sheet.figure.savefig(picture, format="png", dpi=72)
    plt.close(sheet.figure)
    # A palette makes the file a quarter of the size.
    small = Image.open(picture).convert("RGB").quantize(96, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    small.save(FIGURES / f"lab-{name}.png", optimize=True)
    print(f"{name}, {time.perf_counter() - began:.0f} s\n{sheet}\n", flush=True)


if __name__ == "__main__":
    for name in sys.argv[1:] or labs.titles():
        redraw(name)
