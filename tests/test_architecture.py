import ast
import subprocess
import sys
from pathlib import Path

import jaxmc

FLOORS = {
    **dict.fromkeys(["rng", "stats"], 1),
    **dict.fromkeys(["engine", "sample", "graphs"], 2),
    **dict.fromkeys(["mcmc", "integration", "thermal"], 3),
    **dict.fromkeys(["ising", "lattice", "vmc", "processes", "fluid"], 4),
    "plot": 5,
    "labs": 6,
    "selfcheck": 6,
    "cli": 7,
    "__init__.py": 8,
    "__main__.py": 8,
}
PACKAGE = Path(jaxmc.__file__).parent


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)


def test_a_floor_imports_only_from_floors_below_and_no_private_name_of_a_dependency():
    wrong = []
    for path in PACKAGE.rglob("*.py"):
        home = path.relative_to(PACKAGE).parts[0]
        floor = 0 if home not in FLOORS and home.startswith("_") else FLOORS[home]
        for parts in imports(path):
            if parts[0] != "jaxmc":
                bad = any(part.startswith("_") and not part.startswith("__") for part in parts)
            else:
                bad = len(parts) > 1 and parts[1] != home and FLOORS.get(parts[1], -1) >= floor
            wrong += [f"{path.name}: {'.'.join(parts)}"] * bad
    assert not wrong


def test_importing_changes_no_setting_touches_no_device_and_loads_no_plotting():
    program = """
import sys, jax
before = dict(jax.config.values)
import jaxmc
for name in set(jaxmc.__all__) - {"plot"}:
    getattr(jaxmc, name)
assert {name: jax.config.values[name] for name in before} == before
assert not {"matplotlib", "typer", "rich", "jaxmc.cli"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 3)  # Refused once a backend has started.
print(jax.device_count("cpu"))
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stdout.strip() == "3", done.stderr
