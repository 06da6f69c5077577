"""``jaxmc lab``: lists the labs, prints one, or runs one."""

from pathlib import Path
from typing import Annotated, Any

import typer

from jaxmc.cli import files, parsing
from jaxmc.cli.jobs import JsonOption, OutOption, option, provenance, publish
from jaxmc.cli.report import Report


def register(app: typer.Typer) -> None:
    app.command("lab")(lab)


def lab(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="Leave it out to list the labs.")] = None,
    source: Annotated[bool, typer.Option("--source", help="Print the lab as a script, and do not run it.")] = False,
    quick: Annotated[bool, typer.Option("--quick", help="Take a sixteenth of the samples.")] = False,
    seed: Annotated[str, option("--seed", "N", "Any whole number of up to 64 bits.")] = "0",
    json: JsonOption = False,
    plot: Annotated[Path | None, option("--plot", "FILE", "Where the figure goes; NAME.png by default.")] = None,
    out: OutOption = None,
) -> None:
    """Run a lab of the course, or list them all."""
    from jaxmc import labs

    if name is None:
        if source or plot or out:
            raise ValueError("NAME is missing; give a lab, as in `jaxmc lab pi`, or list them with `jaxmc lab`")
        _list(labs.titles(), as_json=json)
        return
    name = parsing.name(name)
    with parsing.naming_options({"name": "NAME", "seed": "--seed"}):
        text = labs.source(name)
        if source:
            print(text, end="")
        else:
            _run(name, parsing.integer("--seed", seed), quick, json, plot or Path(f"{name}.png"), out)


def _list(titles: dict[str, str], *, as_json: bool) -> None:
    if as_json:
        print(files.to_json({"results": [{"name": name, "title": title} for name, title in titles.items()]}))
    else:
        print("\n".join(f"{name:{max(map(len, titles))}}  {title}" for name, title in titles.items()))


def _run(name: str, seed: int, quick: bool, as_json: bool, plot: Path, out: Path | None) -> None:
    files.check_output("--plot", plot, files.FIGURE_SUFFIXES)
    files.check_output("--out", out, files.RESULT_SUFFIXES)
    from jaxmc import labs
    from jaxmc.cli import runtime

    with runtime.running():
        with runtime.timed(in_rounds=False) as timing:
            sheet = labs.run(name, seed=seed, quick=quick)
        report = Report(
            config={"lab": name, "seed": seed, "quick": quick, **provenance()},
            rows=[_as_row(row) for row in sheet.rows],
            notes=["", *sheet.notes, f"The figure goes to {plot}."],
            draw=lambda: sheet.figure,
            extra={"notes": sheet.notes},
        )
        publish(report, timing, as_json=as_json, out=out, plot=plot)


def _as_row(row: Any) -> dict[str, Any]:
    return {
        "quantity": row.quantity,
        "estimate": row.estimate,
        "exact": row.exact,
        "errors_off": None if row.deviation is None else round(row.deviation, 1) + 0.0,
        "remark": "meant to fail" if row.misleading else None,
    }
