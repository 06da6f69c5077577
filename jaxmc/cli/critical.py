"""What ``Tc`` stands for in a list of temperatures."""

import math
import re
from typing import Any

from jaxmc.cli import parsing
from jaxmc.cli.systems import lattice_name

_FACTOR_AND_TC = re.compile(r"(?<![^,:\s])(?:([\d.]+)\s*\*?\s*)?t_?c\b", re.IGNORECASE)
# For a coupling of 1, by model and lattice. Those in three dimensions, and XY's, are published numerical results.
_KNOWN = {
    "ising": {
        "square": 2 / math.log(1 + math.sqrt(2)),
        "triangular": 4 / math.log(3),
        "honeycomb": 2 / math.log(2 + math.sqrt(3)),
        "cubic": 1 / 0.221654626,
    },
    "xy": {"square": 0.89294, "cubic": 2.2018441},
    "heisenberg": {"cubic": 1 / 0.693003},
}


def critical_temperature(config: dict[str, Any]) -> float | None:
    """That of the infinite lattice in zero field, if it is known."""
    if "lattice" not in config or config["second_coupling"] or config.get("disorder"):
        return None
    model = config.get("system", "ising")
    lattice = lattice_name(config)
    coupling = config["coupling"]
    # Turning every other spin over changes the sign of J, if the lattice and the model allow it.
    if coupling == 0 or (coupling < 0 and (lattice == "triangular" or model == "potts")):
        return None
    known = {"square": 1 / math.log(1 + math.sqrt(config["states"]))} if model == "potts" else _KNOWN.get(model, {})
    return abs(coupling) * known[lattice] if lattice in known else None


def write_out(text: str, config: dict[str, Any]) -> str:
    """The temperatures, with numbers in place of ``Tc`` and ``0.9Tc``."""
    if not _FACTOR_AND_TC.search(text):
        return text
    critical = critical_temperature(config)
    if critical is None:
        raise ValueError(
            f"--temperature is {text!r}, but no critical temperature is known for this system; use numbers"
        )
    return _FACTOR_AND_TC.sub(lambda found: f"{parsing.number('--temperature', found[1] or '1') * critical:.12g}", text)
