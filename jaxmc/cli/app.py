"""Builds the command line, and turns bad input into one line and exit status 2."""

import atexit
import gc
import importlib
import os
import pkgutil
import sys
from collections.abc import Sequence
from typing import Annotated, NoReturn

import typer

import jaxmc
from jaxmc.cli import commands
from jaxmc.cli.repeats import Command

_OBJECTS_BETWEEN_COLLECTIONS = 200_000


def build_app() -> typer.Typer:
    settings = {"help_option_names": ["-h", "--help"], "token_normalize_func": str.lower}
    app = typer.Typer(
        add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None, context_settings=settings
    )

    @app.callback(invoke_without_command=True)
    def root(
        context: typer.Context, version: Annotated[bool, typer.Option("--version", help="Show the version.")] = False
    ) -> None:
        """Monte Carlo in JAX: fast samplers with true error bars."""
        if version or context.invoked_subcommand is None:
            print(f"jaxmc {jaxmc.__version__}" if version else context.get_help())
            raise typer.Exit

    for module in pkgutil.iter_modules(commands.__path__):
        importlib.import_module(f"{commands.__name__}.{module.name}").register(app)
    for command in app.registered_commands:
        command.cls = Command
    return app


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    if arguments is None:
        # Loading and tracing make millions of lasting objects, which Python would scan often, and once more at exit.
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        atexit.register(gc.freeze)
    try:
        status = build_app()(args=arguments, prog_name="jaxmc", standalone_mode=False)
    except (KeyboardInterrupt, typer.Abort):
        status = 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        status = 141
    except ValueError as error:
        status = _refuse(str(error))
    except Exception as error:
        # Typer's usage errors have no public base class that all its versions share.
        if not hasattr(error, "format_message"):
            raise
        status = _refuse(error.format_message())
    sys.exit(status or 0)


def _refuse(message: str) -> int:
    print(f"jaxmc: error: {' '.join(message.split())}", file=sys.stderr)
    return 2
