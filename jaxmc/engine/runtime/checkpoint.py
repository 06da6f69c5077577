"""The checkpoint file: a NumPy archive with a JSON header, replaced atomically. See docs/formats.md."""

import dataclasses
import hashlib
import json
import os
import zipfile
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc
from jaxmc._core.files import write_atomically
from jaxmc._core.tree import PyTree, path_name
from jaxmc.engine.runtime.migration import from_version_1

FORMAT = "jaxmc-checkpoint"
VERSION = 2
_DAMAGED = OSError, ValueError, KeyError, TypeError, EOFError, RuntimeError, zipfile.BadZipFile
_HEADER = "header"
_START_AGAIN = "give another path, or delete the file to start again"


class CheckpointError(ValueError):
    """A checkpoint cannot be used or written. The file is left as it was.

    >>> issubclass(mc.engine.CheckpointError, ValueError)
    True
    """


@dataclasses.dataclass(frozen=True)
class Snapshot:
    """A run at one moment: where it is, as JSON, and its arrays, as a pytree."""

    position: dict[str, Any]
    arrays: PyTree


@dataclasses.dataclass(frozen=True)
class Saved:
    """A checkpoint as it was read."""

    path: Path
    header: dict[str, Any]
    entries: dict[str, np.ndarray]

    @property
    def position(self) -> dict[str, Any]:
        return self.header["position"]

    def arrays(self, template: PyTree) -> PyTree:
        """The saved arrays, in the structure and dtypes of `template`."""

        def restore(path: Any, like: Any) -> Any:
            if _name(path) not in self.entries:
                raise self.mismatch(f"it holds no {_name(path)}")
            array: Any = self.entries[_name(path)]
            if jnp.issubdtype(like.dtype, jax.dtypes.prng_key):
                array = jax.random.wrap_key_data(array, dtype=like.dtype)
            if array.dtype != like.dtype:
                raise self.mismatch(f"its {_name(path)} is {array.dtype}, not {like.dtype}")
            return array

        return jax.tree.map_with_path(restore, template)

    def mismatch(self, difference: str) -> CheckpointError:
        return CheckpointError(
            f"checkpoint {self.path} comes from other settings: {difference}; restore them, {_START_AGAIN}"
        )


def digest(tree: PyTree) -> str:
    """A short fingerprint of the values in a pytree."""
    total = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        array = _as_numpy(leaf)
        total.update(f"{array.dtype.name}{array.shape}".encode())
        total.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return total.hexdigest()[:16]


def write(path: Path, settings: dict[str, Any], snapshot: Snapshot) -> None:
    header = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": versions(),
        "settings": settings,
        "position": snapshot.position,
    }
    entries: dict[str, Any] = {_name(key): _as_numpy(leaf) for key, leaf in jax.tree.leaves_with_path(snapshot.arrays)}
    entries[_HEADER] = np.array(json.dumps(header))
    try:
        with write_atomically(path) as file:
            np.savez(file, allow_pickle=False, **entries)
    except OSError as error:
        raise CheckpointError(
            f"checkpoint {path} could not be written ({error.strerror or error}); any earlier save is intact, "
            "so free some space and run the same command again"
        ) from error


def read(path: Path, settings: dict[str, Any]) -> Saved:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            entries = dict(archive)
        header = json.loads(str(entries.pop(_HEADER)))
        if header["format"] != FORMAT:
            raise ValueError(header["format"])
        version = int(header["version"])
        if version == 1:
            header, entries = from_version_1(header, entries)
    except _DAMAGED as error:
        raise CheckpointError(f"checkpoint {path} is truncated, damaged or not a checkpoint; {_START_AGAIN}") from error
    if version > VERSION:
        raise CheckpointError(
            f"checkpoint {path} has format version {version}, and this jaxmc reads up to {VERSION}; upgrade jaxmc"
        )
    saved = Saved(path, header, entries)
    wanted = json.loads(json.dumps(settings))
    for name in {**wanted, **header["settings"]}:
        if wanted.get(name) != header["settings"].get(name):
            raise saved.mismatch(f"{name} was {header['settings'].get(name)} and is now {wanted.get(name)}")
    return saved


def versions() -> dict[str, str]:
    return {"jaxmc": jaxmc.__version__, "jax": jax.__version__}


def _name(path: Any) -> str:
    return path_name(path, "/")


def _as_numpy(leaf: Any) -> np.ndarray:
    is_key = isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(leaf) if is_key else leaf)


def saved_settings(path: str | os.PathLike[str]) -> dict[str, Any] | None:
    """The settings in a checkpoint, or None if there is none to read. `read` says what is wrong with a damaged one."""
    try:
        with np.load(path, allow_pickle=False) as archive:
            return json.loads(str(archive[_HEADER]))["settings"]
    except _DAMAGED:
        return None
