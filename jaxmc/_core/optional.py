"""Packages that jaxmc converts its results for, and does not need."""

import importlib
from types import ModuleType


def import_optional(package: str, needed_by: str) -> ModuleType:
    try:
        return importlib.import_module(package)
    except ModuleNotFoundError as error:
        if error.name != package:
            raise
        raise ModuleNotFoundError(f"{needed_by} needs {package}; run `pip install {package}`", name=package) from None
