"""`jaxmc lcg`: print a classic generator's numbers, and test them."""

import dataclasses
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxmc.cli import files, parsing
from jaxmc.cli.jobs import JsonOption, OutOption, PlotOption, option, provenance
from jaxmc.cli.report import to_plain
from jaxmc.cli.table import format_table

_NAME_HELP = (
    "glibc, numerical-recipes, java, rand48, minstd0, minstd, randu, mmix, ran2, middle-square, "
    "or default, the generator behind jaxmc's keys. Leave it out to give your own --multiplier and --modulus."
)
_MOST_PRINTED = 10**7
_MOST_STEPPED = 10**7  # The longest skip of a generator that cannot jump.
_OPTIONS = {name: f"--{name}" for name in ("seed", "multiplier", "increment", "modulus")} | {"name": "NAME"}


@dataclasses.dataclass
class _Sequence:
    """A generator after the skip.

    Attributes:
        take: ``take(n)`` gives the next states and outputs. A generator whose state is no one integer has no states.
        examine: ``examine(n)`` tests the next numbers.
        facts: What is known of it in advance, for the config.
    """

    take: Callable[[int], tuple[list[int], list[int]]]
    examine: Callable[[int], Any]
    facts: dict[str, Any]


def lcg(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help=_NAME_HELP)] = None,
    seed: Annotated[str, option("--seed", "N", "Used as the original uses it.")] = "1",
    count: Annotated[str, option("--count", "N", "Numbers to print.")] = "10",
    skip: Annotated[str, option("--skip", "N", "Numbers to jump over first.")] = "0",
    multiplier: Annotated[str | None, option("--multiplier", "A", "a in x -> (a x + c) mod m.")] = None,
    increment: Annotated[str | None, option("--increment", "C", "c; 0 by default.")] = None,
    modulus: Annotated[str | None, option("--modulus", "M", "m, up to 2^64, written out in full.")] = None,
    test: Annotated[bool, typer.Option("--test", help="Test uniformity, correlation, low bit and triples.")] = False,
    test_size: Annotated[str, option("--test-size", "N", "Numbers to test and plot.")] = "300000",
    json: JsonOption = False,
    plot: PlotOption = None,
    out: OutOption = None,
) -> None:
    """Print the numbers of a classic generator, bit for bit, and test them."""
    typed = {"multiplier": multiplier, "increment": increment, "modulus": modulus}
    own = {key: parsing.integer(f"--{key}", text) for key, text in typed.items() if text is not None}
    config: dict[str, Any] = {
        "name": parsing.name(name) or (None if own else "default"),
        "seed": parsing.integer("--seed", seed),
        "skip": parsing.integer("--skip", skip, minimum=0),
        "count": parsing.count("--count", count),
    }
    n_tested = parsing.count("--test-size", test_size)
    files.check_output("--out", out, files.RESULT_SUFFIXES)
    files.check_output("--plot", plot, files.FIGURE_SUFFIXES)
    from jaxmc._core import checks
    from jaxmc.cli import runtime
    from jaxmc.rng.quality import FEWEST_EXAMINED

    checks.count("--count", config["count"], maximum=_MOST_PRINTED)
    checks.count("--test-size", n_tested, minimum=FEWEST_EXAMINED, maximum=_MOST_PRINTED)
    with (
        runtime.running(),
        runtime.timed(in_rounds=False) as timing,
        parsing.naming_options(_OPTIONS),
        warnings.catch_warnings(),
    ):
        from jaxmc.rng import PeriodWarning

        warnings.simplefilter("ignore", PeriodWarning)  # It is said once, below, in the command's own terms.
        sequence = _open(config["name"], config["seed"], config["skip"], own)
        states, outputs = sequence.take(config["count"])
        examination = sequence.examine(n_tested) if test or plot else None
        n_used = config["skip"] + max(config["count"], n_tested if examination else 0)
        if n_used > (period := sequence.facts.get("period", n_used)):
            warnings.warn(
                f"{n_used:,} numbers were skipped or used, but they repeat with period {period:,}", stacklevel=1
            )
    document = {"config": config | sequence.facts | provenance(), "states": states, "outputs": outputs}
    if test and examination:
        outcomes = {label: to_plain(check._asdict()) for label, check in examination.checks.items()}
        document |= {"tests": outcomes, "passed": examination.passed}
    _publish(document | {"timing": timing}, json, out)
    if plot and examination:
        from jaxmc.plot import triples

        files.write_figure(plot, triples(examination.uniforms, title=config["name"]).figure)


def _open(name: str | None, seed: int, skip: int, own: dict[str, int]) -> _Sequence:
    from jaxmc import rng
    from jaxmc._core import checks
    from jaxmc.rng.presets import PRESETS

    others = {"ran2": _open_ran2, "middle-square": _open_middle_square, "default": _open_default}
    if name is not None and own:
        raise ValueError(f"--{next(iter(own))} is for your own generator, but NAME is {name!r}; drop one of them")
    if name is not None and checks.choice("name", name, [*PRESETS, *others]) in others:
        return others[name](seed, skip)
    start = rng.lcg(name, seed=seed, **own)
    generator = start._advance(skip)
    rule = {key: getattr(start, key) for key in ("multiplier", "increment", "modulus")}
    return _Sequence(
        lambda n: (generator.states(n).tolist(), generator.outputs(n).tolist()),
        lambda n: rng.examine(generator, n=n),
        {**rule, "period": start.capacity, "hull_dobell": str(rng.hull_dobell(**rule))},
    )


def _from_outputs(outputs: Callable[[int], list[int]], modulus: int, facts: dict[str, Any]) -> _Sequence:
    from jaxmc import rng

    return _Sequence(lambda n: ([], outputs(n)), lambda n: rng.examine(outputs(n), modulus=modulus), facts)


def _open_ran2(seed: int, skip: int) -> _Sequence:
    from jaxmc._core import checks
    from jaxmc.rng.historic import RAN2_MODULUS, ran2

    checks.count("--skip", skip, minimum=0, maximum=_MOST_STEPPED)
    return _from_outputs(lambda n: ran2(seed, n=skip + n)[skip:].tolist(), RAN2_MODULUS, {})


def _open_middle_square(seed: int, skip: int) -> _Sequence:
    from jaxmc import rng
    from jaxmc._core import checks

    checks.count("--skip", skip, minimum=0, maximum=_MOST_STEPPED)
    n_digits = max(len(str(seed)) + len(str(seed)) % 2, 4)
    checks.count("seed", seed, minimum=0, maximum=10**18 - 1)

    def outputs(n: int) -> list[int]:
        return rng.middle_square(seed, n=skip + n, n_digits=n_digits)[skip:]

    def take(n: int) -> tuple[list[int], list[int]]:
        numbers = outputs(n)
        if len(set(numbers)) < n:
            warnings.warn(f"the numbers repeat after the first {len(set(numbers)):,}", stacklevel=1)
        return numbers, numbers

    return dataclasses.replace(_from_outputs(outputs, 10**n_digits, {"digits": n_digits}), take=take)


def _open_default(seed: int, skip: int) -> _Sequence:
    import jax
    import numpy as np

    from jaxmc import rng
    from jaxmc._core import checks
    from jaxmc.rng.source import SECTION, open_source

    source = open_source(rng.key(seed))
    checks.count("--skip", skip, minimum=0, maximum=2**63)

    def outputs(n: int) -> list[int]:
        sections, points = np.divmod(skip + np.arange(n, dtype=np.uint64), np.uint64(SECTION))
        word = jax.vmap(lambda section, point: source._section(section, 1)._bits(point, 0, 1)[0])
        return jax.jit(word)(sections.astype(np.uint32), points.astype(np.uint32)).tolist()

    return _from_outputs(outputs, 2**32, {})


def _publish(document: dict[str, Any], as_json: bool, out: Path | None) -> None:
    config = document["config"]
    states = document["states"]
    rows = [
        {"n": config["skip"] + i + 1, **({"state": states[i]} if states else {}), "output": output}
        for i, output in enumerate(document["outputs"])
    ]
    print(files.to_json(document) if as_json else "\n".join([format_table(rows), *_notes(document)]), flush=True)
    if out:
        tabular = {key: value for key, value in document.items() if key not in ("states", "outputs")}
        files.write_results(out, document if out.suffix.lower() == ".json" else tabular | {"results": rows})


def _notes(document: dict[str, Any]) -> list[str]:
    config = document["config"]
    lines = []
    if "period" in config and ("tests" in document or config["name"] is None):
        lines += ["", f"period from this seed: {config['period']:,}", f"Hull-Dobell: {config['hull_dobell']}"]
    if "tests" in document:
        rows = [
            {"test": label, **check, "passed": None, "verdict": "pass" if check["passed"] else "FAIL"}
            for label, check in document["tests"].items()
        ]
        lines += ["", format_table(rows), "passes these tests" if document["passed"] else "fails"]
    return lines


def register(app: typer.Typer) -> None:
    app.command("lcg")(lcg)
