"""``jaxmc info``: versions and devices."""

import platform

import typer

from jaxmc.cli import files, jobs


def register(app: typer.Typer) -> None:
    app.command("info")(info)


def info(json: jobs.JsonOption = False, device: jobs.DeviceOption = None) -> None:
    """Show the versions, devices and memory that jobs would use."""
    from importlib.metadata import version

    import jax

    import jaxmc
    from jaxmc._core.memory import available_bytes
    from jaxmc._core.threads import count_cores
    from jaxmc.cli import runtime
    from jaxmc.cli.report import to_plain

    with runtime.running(device) as is_leader:
        libraries = {name: version(name) for name in ("jax", "jaxlib", "numpy", "scipy", "optax")}
        versions = {"jaxmc": jaxmc.__version__, "python": platform.python_version(), **libraries}
        devices = [f"{each.platform}:{each.id} ({each.device_kind})" for each in jax.devices()]
        machine = {
            "backend": jax.default_backend(),
            "cores": count_cores(),
            "memory_gb": round(available_bytes() / 1e9, 1),
            "x64": bool(jax.config.read("jax_enable_x64")),
            "compilation_cache": runtime.cache_folder(),
        }
        if is_leader and json:
            print(files.to_json(to_plain({"versions": versions, "devices": devices, **machine})))
        elif is_leader:
            for name, value in {**versions, "devices": ", ".join(devices), **machine}.items():
                print(f"{name:<18} {value}")
