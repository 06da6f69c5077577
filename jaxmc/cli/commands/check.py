"""``jaxmc check``: known answers and the headline rates on this machine, as a report to send in."""

import collections
import platform
import textwrap
from typing import Any

import typer

from jaxmc._core.text import printable
from jaxmc.cli import files, jobs

_WIDTH = 80
_MOST_LINES = 4
_SHOWN = "jaxmc", "python", "jax", "jaxlib", "numpy"


def register(app: typer.Typer) -> None:
    app.command("check")(check)


def check(json: jobs.JsonOption = False, device: jobs.DeviceOption = None) -> None:
    """Verify known answers on this device, and time the two headline jobs."""
    from jaxmc.cli import distributed, runtime
    from jaxmc.selfcheck.suite import run_checks

    if (n_tasks := distributed.count_slurm_tasks()) > 1:
        raise ValueError(f"srun started {n_tasks} tasks, but check examines one machine; use srun --ntasks=1")

    def show(text: str) -> None:
        if not json:
            print(text, flush=True)  # If a driver crashes, the lines so far tell where.

    rows = []
    with runtime.running(device):
        machine = _describe_machine()
        show(_heading(machine))
        for name, finding in run_checks():
            rows.append({"name": name, **finding._asdict()})
            show(_fit(finding.detail, f"{'ok' if finding.passed else 'FAIL':<5}{name:<11}"))
    failed = [row["name"] for row in rows if not row["passed"]]
    show("\n" + _fit(f"Failed: {', '.join(failed)}." if failed else "All passed."))
    if json:
        print(files.to_json({**machine, "checks": rows, "passed": not failed}))
    raise typer.Exit(1 if failed else 0)


def _describe_machine() -> dict[str, Any]:
    import jax

    from jaxmc.cli import runtime

    return {
        "versions": runtime.find_versions(),
        "devices": [device.device_kind for device in jax.devices()],
        "driver": jax.devices()[0].client.platform_version,
        "system": f"{platform.system()} {platform.machine()}",
        **runtime.describe_backend(),
    }


def _heading(machine: dict[str, Any]) -> str:
    versions = ", ".join(f"{name} {version}" for name, version in machine["versions"].items() if name in _SHOWN)
    devices = ", ".join(f"{count} x {kind}" for kind, count in collections.Counter(machine["devices"]).items())
    driver = "" if machine["backend"] == "cpu" else f" ({machine['driver']})"
    floats = "float64" if machine["x64"] else "float32"
    host = f"{machine['system']}, {machine['cores']} cores, {machine['memory_gb']} GB"
    return f"{_fit(versions)}\n{_fit(f'{devices}{driver}; {host}; {floats}')}\n"


def _fit(text: str, label: str = "") -> str:
    plain = printable(" ".join(text.split()))
    return textwrap.fill(plain, _WIDTH, initial_indent=label, subsequent_indent=" " * len(label), max_lines=_MOST_LINES)
