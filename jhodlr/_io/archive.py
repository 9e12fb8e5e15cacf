"""`.npz` archives: written atomically, and read without trusting what they claim."""

import contextlib
import errno
import gzip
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

import jax
import numpy as np

from .._limits import host_memory, load_limit

File: TypeAlias = str | os.PathLike[str] | IO[bytes]

_DEFLATE_RATIO = 1032  # the most that zip's compression can shrink anything
_DAMAGE = (
    zipfile.BadZipFile, zlib.error, tokenize.TokenError, EOFError, NotImplementedError,
    RuntimeError, OSError, SyntaxError, TypeError, ValueError,
)  # fmt: skip


class BadFile(ValueError):
    """A file that cannot be loaded, with the reason."""


class _DeviceError(Exception):
    """Carries an `OSError` through `zipfile`, which would report it as a bad archive."""


def write(file: File, arrays: Mapping[str, Any]) -> None:
    """Replace a regular file in one step. An open file, a pipe or a device is written to."""
    if not hasattr(file, "write") and (os.path.isfile(file) or not os.path.exists(file)):
        return _replace(file, arrays)
    with _opened(file, "wb") as stream:
        np.savez(_Forward(stream), **arrays)
        if hasattr(stream, "flush"):
            stream.flush()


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
        self._counts = isinstance(stream, io.RawIOBase)  # another writer may always return None

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        while rest:  # an unbuffered file may take only a part
            taken = self._stream.write(rest)
            if taken is None and not self._counts:
                break
            if taken is None:
                raise BlockingIOError(
                    errno.EAGAIN,
                    "The stream would block, and the saved file is incomplete: make it blocking, "
                    "or save to an `io.BytesIO` and send that",
                )
            if taken <= 0:
                raise OSError(
                    "The stream is full: it takes no more, and the saved file is incomplete."
                )
            rest, self._counts = rest[taken:], True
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


@contextlib.contextmanager
def _from_device() -> Iterator[None]:
    """Around a call of the stream itself, whose errors say nothing about the file's contents."""
    try:
        yield
    except gzip.BadGzipFile:  # an `OSError` that is about the contents after all
        raise
    except OSError as error:
        raise _DeviceError(error) from None


class _Bounded(io.RawIOBase):
    """A seekable file that is asked only for bytes it has, so that no error is the archive's."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream, self._position = stream, 0
        with _from_device():
            self.size = stream.seek(0, os.SEEK_END)

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        position = offset + (0, self._position, self.size)[whence]
        if not 0 <= position <= self.size:
            raise OSError("an offset lies outside the file")
        self._position = position
        return position

    def read(self, size: int = -1) -> bytes:
        left = self.size - self._position
        with _from_device():
            self._stream.seek(self._position)
            data = self._stream.read(left if size < 0 else min(size, left))
        self._position += len(data)
        return data


class Archive:
    """The arrays of an open file."""

    def __init__(self, members: zipfile.ZipFile, size: int) -> None:
        self._members, self._size, self._reserved = members, size, 0

    def reserve(self, nbytes: int) -> None:
        """Count bytes before they are allocated. By padding, a few could claim any number."""
        self._reserved += nbytes
        if self._reserved > load_limit(self._size):
            raise BadFile(
                f"is damaged, or too large for its size: its {self._size:,} bytes expand to over "
                f"the limit of {load_limit(self._size):,}. Save it uncompressed and with leaves "
                "that are alike, or if you trust it, pass its arrays to `from_factors`"
            )
        if nbytes > host_memory():
            raise BadFile(f"is too large for this machine: it needs {nbytes:,} bytes")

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
        if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            # `zipfile` would expand any other without bound, whatever size it claims.
            raise BadFile(f"is damaged: {name!r} is compressed as no .npz archive is")
        ratio = 1 if info.compress_type == zipfile.ZIP_STORED else _DEFLATE_RATIO
        wrong_size = BadFile(f"is truncated or damaged: {name!r} has not the size that it claims")
        if info.file_size > ratio * self._size:
            raise wrong_size
        self.reserve(info.file_size)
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
            if present != math.prod(found) * dtype.itemsize:
                raise wrong_size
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
                with _from_device():
                    stream = io.BytesIO(start + stream.read())
            bounded = _Bounded(stream)
            with zipfile.ZipFile(bounded) as members:  # which finds the last archive, not the first
                if min((info.header_offset for info in members.infolist()), default=0) > 0:
                    raise BadFile("is damaged, or holds several archives: save each in its own")
                yield Archive(members, bounded.size)
        except _DeviceError as error:
            raise error.args[0] from None
        except jax.errors.JaxRuntimeError:  # such as an accelerator that is out of memory
            raise
        except BadFile as error:
            raise ValueError(f"{name} {error}.") from None
        except _DAMAGE as error:
            raise ValueError(f"{name} is truncated or damaged: {error}") from error
