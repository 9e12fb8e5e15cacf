"""`.npz` archives: written atomically, and read without trusting what they claim."""

import contextlib
import math
import os
import secrets
import tokenize
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

_DEFLATE_RATIO = 1032  # the most that zip's compression can shrink anything
_DAMAGE = (
    zipfile.BadZipFile, zlib.error, tokenize.TokenError, EOFError, NotImplementedError,
    RuntimeError, OSError, SyntaxError, TypeError, ValueError,
)  # fmt: skip


class BadFile(ValueError):
    """A file that cannot be loaded, with the reason."""


def write(path: str | os.PathLike[str], arrays: Mapping[str, Any]) -> None:
    """Replace the file at `path` in one step, so that a crash leaves the old one or the new one."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: its folder does not exist.")
    partial = target.with_name(f".{secrets.token_hex(8)}.partial")
    try:
        with partial.open("xb") as file:
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            partial.chmod(target.stat().st_mode)
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


class Archive:
    """The arrays of an open file."""

    def __init__(self, members: zipfile.ZipFile, size: int) -> None:
        self._members, self._size = members, size

    def __contains__(self, name: str) -> bool:
        return f"{name}.npy" in self._members.namelist()

    def read(
        self, name: str, kinds: str, shape: tuple[int | None, ...] | None = None
    ) -> np.ndarray:
        """An array whose dtype has one of `kinds`, with a shape in which None is any length.

        Its header is checked against that, and against the bytes present, before any is allocated.
        """
        if name not in self:
            raise BadFile(f"is damaged: the array {name!r} is missing")
        info = self._members.getinfo(f"{name}.npy")
        with self._members.open(info) as member:
            old = np.lib.format.read_magic(member) == (1, 0)
            header = (
                np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
            )
            found, _, dtype = header(member)
            present = info.file_size - member.tell()
            fits = shape is None or (
                len(shape) == len(found)
                and all(a in (None, b) for a, b in zip(shape, found, strict=True))
            )
            if dtype.kind not in kinds or not fits:
                raise BadFile(f"is damaged: {name!r} has the wrong dtype {dtype} or shape {found}")
            ratio = 1 if info.compress_type == zipfile.ZIP_STORED else _DEFLATE_RATIO
            if present != math.prod(found) * dtype.itemsize or present > ratio * self._size:
                raise BadFile(f"is truncated or damaged: {name!r} has not the size that it claims")
            member.seek(0)
            array = np.lib.format.read_array(member, allow_pickle=False)
        return array.astype(dtype.newbyteorder("="), copy=False)


@contextlib.contextmanager
def reading(path: str | os.PathLike[str]) -> Iterator[Archive]:
    """Open a file. Whatever is wrong with its contents becomes a `ValueError` that says what."""
    with open(path, "rb") as file:
        try:
            start = file.read(4)
            if not (b"PK\x03\x04".startswith(start) or start == b"PK\x05\x06"):
                raise BadFile("is not a jhodlr file: it is no .npz archive")
            with zipfile.ZipFile(file) as members:
                yield Archive(members, os.fstat(file.fileno()).st_size)
        except BadFile as error:
            raise ValueError(f"{path} {error}.") from None
        except _DAMAGE as error:
            raise ValueError(f"{path} is truncated or damaged: {error}") from error
