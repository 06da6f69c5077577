"""Where a lab gets its keys and writes its results. JAX and Matplotlib load only once one runs."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

import jaxmc as mc
from jaxmc._core.points import Points, Tabular

if TYPE_CHECKING:
    from jaxmc.stats import Estimate

_QUICK_DIVISOR = 16
_FEWEST_IN_BIN = 10


class Row(NamedTuple):
    """One result. A `misleading` one shows a mistake: it is meant to miss `exact`, or to be flagged."""

    quantity: str
    estimate: "Estimate"
    exact: float | None
    misleading: bool

    @property
    def deviation(self) -> float | None:
        """The distance from the exact value in standard errors."""
        error = float(self.estimate.error)
        return None if self.exact is None or error == 0 else (float(self.estimate.value) - self.exact) / error


class Sheet(Tabular):
    """A lab's random keys, results, conclusions and figure.

    Attributes:
        rows: What was recorded; each has `quantity`, `estimate`, `exact`, `deviation` and `misleading`.
        notes: The conclusions.
        figure: The Matplotlib figure, once there are `panels`.

    >>> from jaxmc.labs import Sheet
    >>> sheet = Sheet().fill(lambda sheet: sheet.record("a third", mc.Estimate(0.35, 0.01), 1 / 3))
    >>> print(sheet)
    a third  0.350(10)  exact 0.3333333
    """

    def __init__(self, *, seed: int = 0, quick: bool = False) -> None:
        self.rows: list[Row] = []
        self.notes: list[str] = []
        self.figure: Any = None
        self._key = mc.rng.key(seed)
        self._count = itertools.count()
        self._quick = quick

    def fill(self, lab: Callable[["Sheet"], None]) -> "Sheet":
        """Run `lab` on this sheet."""
        lab(self)
        return self

    def key(self) -> Any:
        """A new JAX key at every call."""
        import jax

        return jax.random.fold_in(self._key, next(self._count))

    def size(self, n: int) -> int:
        """A number of samples: `n`, or a sixteenth of it in a quick run."""
        return n // _QUICK_DIVISOR if self._quick else n

    def record(self, quantity: str | Sequence[str], found: Any, exact: Any = None, *, misleading: bool = False) -> None:
        """Add a row, or with a list of names one for each element. A plain number has no error."""
        estimate = found if isinstance(found, mc.Estimate) else mc.Estimate(np.asarray(found, float), 0.0)
        if isinstance(quantity, str):
            self.rows.append(Row(quantity, estimate, None if exact is None else float(exact), misleading))
            return
        for i, (name, value) in enumerate(zip(quantity, np.broadcast_to(exact, np.shape(estimate.value)), strict=True)):
            self.record(name, estimate[i], value, misleading=misleading)

    def note(self, text: str) -> None:
        """Add a conclusion."""
        self.notes.append(text)

    def panels(self, n_rows: int, n_columns: int) -> list[Any]:
        """The axes of a new figure, row by row."""
        from jaxmc.plot.canvas import new_axes

        panels = list(np.ravel(new_axes(n_rows, n_columns)))
        self.figure = panels[0].figure
        return panels

    def histogram(
        self, axes: Any, name: str, samples: Any, edges: Any, density: Callable[[Any], Any], xlabel: str = "x"
    ) -> None:
        """Draw a normalised histogram with error bars over the exact `density`, and record how well they agree.

        The row is chi-squared per bin, over the bins that expect at least ten samples. It should be near 1.
        """
        n = np.size(samples)
        widths = np.diff(edges)
        counts, _ = np.histogram(np.asarray(samples, float), edges)
        count_errors = np.sqrt(counts * (1 - counts / n))
        heights = mc.Estimate(counts / n / widths, count_errors / n / widths)
        grid = np.linspace(edges[0], edges[-1], 600)[1:-1]
        axes.stairs(heights.value, edges, fill=True, color="C0", alpha=0.2)
        axes.plot(grid, density(grid), color="0.3", lw=1, label="exact")
        mc.plot.estimates(edges[:-1] + widths / 2, heights, xlabel=xlabel, ylabel="probability density", axes=axes)
        axes.set_title(name, fontsize="medium")

        nodes, weights = np.polynomial.legendre.leggauss(16)
        points = edges[:-1, None] + widths[:, None] * (nodes + 1) / 2
        probabilities = density(points) @ weights * widths / 2
        expected = n * probabilities
        variances = np.maximum(expected * (1 - probabilities), 1)
        terms = ((counts - expected) ** 2 / variances)[expected >= _FEWEST_IN_BIN]
        self.record(f"{name}: chi-squared per bin", mc.Estimate(terms.mean(), math.sqrt(2 / len(terms))), 1)

    def show(self) -> None:
        """Print the results, and open the figure."""
        import matplotlib.pyplot as plt

        print(self)
        plt.show()

    def __str__(self) -> str:
        width = max((len(row.quantity) for row in self.rows), default=0)
        lines = [
            f"{row.quantity:{width}}  {row.estimate}" + ("" if row.exact is None else f"  exact {row.exact:.7g}")
            for row in self.rows
        ]
        return "\n".join([*lines, *self.notes])

    def _points(self) -> Points:
        from jaxmc._core.tables import stacked

        fields = {
            "quantity": np.array([row.quantity for row in self.rows], str),
            "estimate": stacked("rows", [row.estimate for row in self.rows]),
            "exact": np.array([row.exact for row in self.rows], float),
            "errors_off": np.array([row.deviation for row in self.rows], float),
            "misleading": np.array([row.misleading for row in self.rows], bool),
        }
        return Points((len(self.rows),), fields)


def average(samples: Any, first: Sequence[int] | np.ndarray | None = None) -> "Estimate":
    """The mean of independent samples along their first axis, with the textbook error s / sqrt(n) and no flags.

    With `first`, it is the running average: an estimate from the first n samples for each n in that list.

    >>> from jaxmc.labs import average
    >>> average([1, 2, 3, 6]), average([1, 2, 3, 6], first=[2, 4])
    (3.0(1.1), [1.50(50) 3.0(1.1)])
    """
    values = np.asarray(samples, float)
    sizes = np.asarray(len(values) if first is None else first)
    if sizes.min() < 2 or sizes.max() > len(values):
        raise ValueError(f"first is {sizes.tolist()} for {len(values)} samples; average from 2 samples up to all")
    shape = sizes.shape + values.shape[1:]
    means = np.reshape([values[:n].mean(0) for n in sizes.flat], shape)
    errors = np.reshape([values[:n].std(0, ddof=1) / math.sqrt(n) for n in sizes.flat], shape)
    counts = sizes.reshape(sizes.shape + (1,) * (values.ndim - 1))
    return mc.Estimate(means, errors, counts, counts - 1)
