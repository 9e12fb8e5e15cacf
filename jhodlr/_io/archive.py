"""`.npz` archives: written atomically, and read without trusting what they claim."""

import contextlib
import io
import math
import os
import secrets
import tokenize
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np

File: TypeAlias = str | os.PathLike[str] | IO[bytes]

_DEFLATE_RATIO = 1032  # the most that zip's compression can shrink anything
_DAMAGE = (
    zipfile.BadZipFile, zlib.error, tokenize.TokenError, EOFError, NotImplementedError,
    RuntimeError, OSError, SyntaxError, TypeError, ValueError,
)  # fmt: skip


class BadFile(ValueError):
    """A file that cannot be loaded, with the reason."""


def write(file: File, arrays: Mapping[str, Any]) -> None:
    """Replace a regular file in one step. An open file, a pipe or a device is written to."""
    if not hasattr(file, "write") and (os.path.isfile(file) or not os.path.exists(file)):
        return _replace(file, arrays)
    with _opened(file, "wb") as stream:
        np.savez(_Forward(stream), **arrays)


def _opened(file: Any, mode: str) -> contextlib.AbstractContextManager:
    """A path's file, or the user's own, which stays open."""
    if isinstance(file, io.TextIOBase):
        raise TypeError(f'The file is open for text: open it with mode "{mode}".')
    is_open = hasattr(file, "read" if mode == "rb" else "write")
    return contextlib.nullcontext(file) if is_open else open(file, mode)


class _Forward(io.RawIOBase):
    """A file that cannot seek. Going back would spoil one that appends or compresses."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream = stream

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        while rest:  # an unbuffered file may take only a part
            taken = self._stream.write(rest)
            rest = rest[len(rest) if taken is None else taken :]
        return len(whole)


def _replace(path: Any, arrays: Mapping[str, Any]) -> None:
    """A crash leaves the old file or the new one."""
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
def reading(file: File) -> Iterator[Archive]:
    """Open a file. Whatever is wrong with its contents becomes a `ValueError` that says what."""
    with _opened(file, "rb") as stream:
        name = stream.name if isinstance(getattr(stream, "name", None), str) else "The file"
        start = stream.read(4)
        try:
            if not start and stream is file:
                raise BadFile("is empty or at its end: rewind it with `seek(0)`")
            if not (b"PK\x03\x04".startswith(start) or start == b"PK\x05\x06"):
                raise BadFile("is not a jhodlr file: it is no .npz archive")
            if stream is file or not stream.seekable():
                stream = io.BytesIO(start + stream.read())
            size = stream.seek(0, os.SEEK_END)
            with zipfile.ZipFile(stream) as members:  # which finds the last archive, not the first
                if min((info.header_offset for info in members.infolist()), default=0) > 0:
                    raise BadFile("is damaged, or holds several archives: save each in its own")
                yield Archive(members, size)
        except BadFile as error:
            raise ValueError(f"{name} {error}.") from None
        except _DAMAGE as error:
            raise ValueError(f"{name} is truncated or damaged: {error}") from error
