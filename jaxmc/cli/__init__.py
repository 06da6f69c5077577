"""The `jaxmc` command. Nothing here imports JAX until a job starts, so that help is quick."""

from jaxmc.cli.app import main

__all__ = ["main"]
