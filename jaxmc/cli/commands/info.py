"""``jaxmc info``: versions and devices."""

import typer

from jaxmc.cli import files, jobs


def register(app: typer.Typer) -> None:
    app.command("info")(info)


def info(json: jobs.JsonOption = False, device: jobs.DeviceOption = None) -> None:
    """Show the versions, devices and memory that jobs would use."""
    import jax

    from jaxmc.cli import runtime
    from jaxmc.cli.report import to_plain

    with runtime.running(device) as is_leader:
        versions = runtime.find_versions()
        devices = [f"{each.platform}:{each.id} ({each.device_kind})" for each in jax.devices()]
        machine = {**runtime.describe_backend(), "compilation_cache": runtime.cache_folder()}
        if is_leader and json:
            print(files.to_json(to_plain({"versions": versions, "devices": devices, **machine})))
        elif is_leader:
            for name, value in {**versions, "devices": ", ".join(devices), **machine}.items():
                print(f"{name:<18} {value}")
