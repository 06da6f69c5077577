"""The checkpoint file: a NumPy archive with a JSON header, replaced atomically. See docs/formats.md."""

import collections
import dataclasses
import hashlib
import json
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxmc
from jaxmc._core.files import write_atomically
from jaxmc._core.tree import PyTree, path_name
from jaxmc.engine.runtime.archive import DAMAGED, peek, raw_bytes, read_archive, write_archive
from jaxmc.engine.runtime.hosts import is_leader
from jaxmc.engine.runtime.migration import from_version_1
from jaxmc.engine.runtime.shards import Source, as_source, is_key, with_keys

FORMAT = "jaxmc-checkpoint"
VERSION = 2
_HEADER = "header"
_START_AGAIN = "give another path, or delete the file to start again"


class CheckpointError(ValueError):
    """A checkpoint cannot be used or written. The file is left as it was.

    >>> issubclass(mc.engine.CheckpointError, ValueError)
    True
    """


class Roughly(str):
    """A setting of numbers that the job worked out itself, and that other code or hardware may round differently."""

    def is_near(self, saved: Any) -> bool:
        try:
            now, then = (np.array(str(each).split(), float) for each in (self, saved))
        except ValueError:  # A digest, or no setting at all.
            return False
        return now.shape == then.shape and np.allclose(now, then, rtol=1e-3, atol=0)


@dataclasses.dataclass(frozen=True)
class Snapshot:
    """A run at one moment: where it is, as JSON, and its arrays, as a pytree. A leaf may be a `Source`."""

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

        def load(source: Source, like: Any) -> Any:
            return with_keys(source.read_all(), like)

        return jax.tree.map(load, self.sources(template), template)

    def sources(self, template: PyTree) -> PyTree:
        """The same, left in the file until their pieces are read."""

        def find(path: Any, like: Any) -> Source:
            if _name(path) not in self.entries:
                raise self.mismatch(f"it holds no {_name(path)}")
            array = self.entries[_name(path)]
            if array.dtype != (np.uint32 if is_key(like) else like.dtype):
                raise self.mismatch(f"its {_name(path)} is {array.dtype}, not {like.dtype}")
            return as_source(array)

        return jax.tree.map_with_path(find, template)

    def mismatch(self, difference: str) -> CheckpointError:
        return CheckpointError(
            f"checkpoint {self.path} comes from other settings: {difference}; restore them, {_START_AGAIN}"
        )


def digest(tree: PyTree) -> str:
    """A short fingerprint of the values in a pytree."""
    total = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        source = as_source(leaf)
        total.update(f"{source.dtype.name}{source.shape}".encode())
        for piece in source.pieces():
            total.update(raw_bytes(piece))
    return total.hexdigest()[:16]


def write(path: Path, settings: dict[str, Any], snapshot: Snapshot) -> None:
    """Every host calls this. The leader writes, and the others hand it their pieces."""
    header = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": versions(),
        "settings": settings,
        "position": snapshot.position,
    }
    entries = {_name(key): as_source(leaf) for key, leaf in jax.tree.leaves_with_path(snapshot.arrays)}
    entries[_HEADER] = as_source(np.array(json.dumps(header)))
    pieces = {name: source.pieces() for name, source in entries.items()}
    try:
        if is_leader():
            with write_atomically(path) as file:
                write_archive(file, entries, pieces)
    except OSError as error:
        raise CheckpointError(
            f"checkpoint {path} could not be written ({error.strerror or error}); any earlier save is intact, "
            "so free some space and run the same command again"
        ) from error
    finally:
        # Even a leader that has failed must ask for the rest, or the others would wait for it.
        for name, source in entries.items():
            collections.deque(pieces[name] if source.spans_hosts else (), maxlen=0)


def read(path: Path, settings: dict[str, Any]) -> Saved:
    try:
        entries = read_archive(path)
        header = json.loads(str(entries.pop(_HEADER)))
        if header["format"] != FORMAT:
            raise ValueError(header["format"])
        version = int(header["version"])
        if version == 1:
            header, entries = from_version_1(header, entries)
    except DAMAGED as error:
        raise CheckpointError(f"checkpoint {path} is truncated, damaged or not a checkpoint; {_START_AGAIN}") from error
    if version > VERSION:
        raise CheckpointError(
            f"checkpoint {path} has format version {version}, and this jaxmc reads up to {VERSION}; upgrade jaxmc"
        )
    saved = Saved(path, header, entries)
    wanted = json.loads(json.dumps(settings))
    for name in {**wanted, **header["settings"]}:
        then = header["settings"].get(name)
        is_near = isinstance(settings.get(name), Roughly) and settings[name].is_near(then)
        if wanted.get(name) != then and not is_near:
            raise saved.mismatch(f"{name} was {then} and is now {wanted.get(name)}")
    return saved


def versions() -> dict[str, str]:
    return {"jaxmc": jaxmc.__version__, "jax": jax.__version__}


def _name(path: Any) -> str:
    return path_name(path, "/")


def saved_header(path: str | os.PathLike[str]) -> dict[str, Any] | None:
    """The settings and the position in a checkpoint, or None if there is none to read."""

    def read_header(archive: Any) -> dict[str, Any]:
        header = json.loads(str(archive[_HEADER]))
        return {name: dict(header[name]) for name in ("settings", "position")}

    return peek(path, read_header)


def saved_settings(path: str | os.PathLike[str]) -> dict[str, Any] | None:
    return (saved_header(path) or {}).get("settings")
