"""NumPy's archive of arrays, written and read without ever holding a large one whole."""

import os
import struct
import zipfile
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.lib import format as npy

DAMAGED = OSError, ValueError, KeyError, TypeError, EOFError, RuntimeError, zipfile.BadZipFile
_LEAST_MAPPED_BYTES = 2**16
_CHECKED_AT_ONCE = 2**20
# A member's own header in a ZIP file, of which only the lengths of its name and of its extra field matter here.
_LOCAL_HEADER = struct.Struct("<26xHH")


def raw_bytes(piece: np.ndarray) -> memoryview:
    return np.ascontiguousarray(piece).reshape(-1).view(np.uint8).data


def peek(path: str | os.PathLike[str], read: Callable[[Any], Any]) -> Any:
    """``read(archive)``, or None if the file is missing or damaged. Reading it in full says what is wrong."""
    try:
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
            return read(archive)
    except DAMAGED:
        return None


def write_archive(file: BinaryIO, shapes: Mapping[str, Any], pieces: Mapping[str, Iterable[np.ndarray]]) -> None:
    """As `np.savez` would. Each name has something with a shape and a dtype, and pieces in C order."""
    with zipfile.ZipFile(file, "w") as archive:
        for name, like in shapes.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                header = {"descr": npy.dtype_to_descr(like.dtype), "fortran_order": False, "shape": like.shape}
                npy.write_array_header_1_0(member, header)
                for piece in pieces[name]:
                    member.write(raw_bytes(piece))


def read_archive(path: Path) -> dict[str, np.ndarray]:
    """As `np.load` would, but large arrays are mapped from the file, once their checksums have passed."""
    with path.open("rb") as file, zipfile.ZipFile(file) as archive:
        return {entry.filename.removesuffix(".npy"): _read(file, archive, entry) for entry in archive.infolist()}


def _read(file: BinaryIO, archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> np.ndarray:
    with archive.open(entry) as member:
        is_worth_mapping = entry.compress_type == zipfile.ZIP_STORED and entry.file_size >= _LEAST_MAPPED_BYTES
        if not is_worth_mapping or npy.read_magic(member) != (1, 0):
            member.seek(0)
            return npy.read_array(member, allow_pickle=False)
        shape, is_fortran, dtype = npy.read_array_header_1_0(member)
        if dtype.hasobject:
            raise ValueError(f"{entry.filename} holds a pickle")
        n_before = member.tell()
        while member.read(_CHECKED_AT_ONCE):
            pass
    file.seek(entry.header_offset)
    first = entry.header_offset + _LOCAL_HEADER.size + sum(_LOCAL_HEADER.unpack(file.read(_LOCAL_HEADER.size)))
    return np.memmap(file, dtype, "r", first + n_before, shape, "F" if is_fortran else "C")
