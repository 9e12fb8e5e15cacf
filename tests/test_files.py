"""`save` and `load`."""

import errno
import gzip
import io
import os
import threading
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest
from support import EPS, TALL, distance, eps, qr_errors, random_pair, stack

import jhodlr

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.fixture
def saved(tmp_path):
    jhodlr.save(tmp_path / "A.npz", random_pair(0)[0])
    return tmp_path / "A.npz"


def rewrite(path, **changes):
    with np.load(path) as file:
        arrays = dict(file) | changes
    np.savez(path, **{name: x for name, x in arrays.items() if x is not None})


def test_every_bit_cap_and_partition_comes_back(tmp_path):
    A, B = (random_pair(seed, TALL, dtype=np.complex64)[0] for seed in (0, 1))
    failed = jax.jit(lambda A: jhodlr.truncate(A, max_rank=1))(A)
    capped = jhodlr.hqr(random_pair(0)[0], max_rank=3, strict=False)
    for x in A, stack(A, B), failed, capped, capped.Y, stack(jhodlr.hqr(A), jhodlr.hqr(B)):
        jhodlr.save(tmp_path / "no suffix", x)
        loaded = jhodlr.load(tmp_path / "no suffix")
        assert jax.tree.structure(loaded) == jax.tree.structure(x)
        for got, expected in zip(*map(jax.tree.leaves, (loaded, x)), strict=True):
            np.testing.assert_array_equal(got, expected, strict=True)


@pytest.mark.parametrize(("opener", "mode"), [(open, "wb"), (open, "ab"), (gzip.open, "wb")])
def test_an_open_file_is_used_from_where_it_stands_and_left_open(tmp_path, opener, mode):
    A, M = random_pair(0)
    with opener(tmp_path / "file", mode) as file:
        file.write(b"header")
        jhodlr.save(file, A)
        assert not file.closed
    with opener(tmp_path / "file", "rb") as file:
        assert file.read(6) == b"header"
        assert distance(jhodlr.load(file), M) < 5 * EPS and not file.closed


def test_an_open_file_that_cannot_be_meant_is_refused():
    A, buffer = random_pair(0)[0], io.BytesIO()
    jhodlr.save(buffer, A)
    with pytest.raises(ValueError, match=r"seek\(0\)"):
        jhodlr.load(buffer)
    jhodlr.save(buffer, 2 * A)
    with pytest.raises(ValueError, match="several"):  # zip's readers would give the second
        jhodlr.load(io.BytesIO(buffer.getvalue()))
    with pytest.raises(TypeError, match='"wb"'):
        jhodlr.save(io.StringIO(), A)
    with pytest.raises(TypeError, match='"rb"'):
        jhodlr.load(io.StringIO())


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="no named pipes")
def test_a_pipe_carries_a_matrix_and_stays_a_pipe(tmp_path):
    (A, M), pipe = random_pair(0), tmp_path / "pipe"
    os.mkfifo(pipe)
    writer = threading.Thread(target=jhodlr.save, args=(pipe, A), daemon=True)
    writer.start()
    assert distance(jhodlr.load(pipe), M) < 5 * EPS
    writer.join()
    assert pipe.is_fifo()


def test_a_folder_is_not_replaced(tmp_path):
    with pytest.raises(OSError):
        jhodlr.save(tmp_path, random_pair(0)[0])
    assert tmp_path.is_dir()


def test_a_missing_folder_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match="folder does not exist"):
        jhodlr.save(tmp_path / "missing" / "A.npz", random_pair(0)[0])


def test_files_of_version_1_open():
    with np.load(FIXTURES / "v1_dense_twins.npz") as twins:
        square, tall = twins["square"], twins["tall"]
    assert distance(jhodlr.load(FIXTURES / "v1_matrix.npz"), square) < 5 * EPS
    qr = jhodlr.load(FIXTURES / "v1_tall_qr.npz")
    assert qr.Y.partition == TALL and max(qr_errors(qr, tall)) < 20 * eps(np.float32)
    batch = jhodlr.load(FIXTURES / "v1_batch_of_qr.npz")
    assert batch.ok.tolist() == [True, False]
    first = jax.tree.map(lambda x: x[0], batch)
    assert distance(first.solve(square[:, 0]), np.eye(17)[0]) < 2e3 * EPS


def test_a_file_cut_at_any_point_is_called_truncated(saved):
    whole = saved.read_bytes()
    for length in range(0, len(whole), 97):
        saved.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="truncated"):
            jhodlr.load(saved)


def test_a_flipped_byte_is_caught_or_harmless(saved):
    whole, expected = saved.read_bytes(), jhodlr.load(saved).to_dense()
    caught = 0
    for place in range(0, len(whole), 13):
        saved.write_bytes(whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :])
        try:
            loaded = jhodlr.load(saved)
        except ValueError:
            caught += 1
        else:
            np.testing.assert_array_equal(loaded.to_dense(), expected)
    assert caught > len(whole) / 26


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"version": 2}, "newer"),
        ({"format": None}, "foreign"),
        ({"format": "another"}, "foreign"),
        ({"version": 0}, "claims to hold"),
        ({"kind": "LU"}, "claims to hold"),
        ({"A.part": "middle"}, "no part"),
        ({"A.leaves": np.ones(91, np.float16)}, "float16"),
        (
            {"A.row_sizes": np.array([10**15, 0, 0, 1]), "A.column_sizes": np.array([0, 0, 0, 91])},
            "too large",
        ),
        ({"A.V1": None}, "missing"),
        ({"A.V1": np.ones((17, 3))}, "shape"),
        ({"A.row_sizes": np.array([10**12] * 4)}, "shape"),
        ({"A.row_sizes": np.array([5, 12, 0])}, "no partition"),
        ({"A.leaves": np.array([print], object)}, "dtype"),
    ],
)
def test_a_wrong_file_is_refused_with_the_reason(saved, changes, message):
    rewrite(saved, **changes)
    with pytest.raises(ValueError, match=message):
        jhodlr.load(saved)


def test_factors_of_another_matrix_are_refused(saved):
    with np.load(FIXTURES / "v1_tall_qr.npz") as tall, np.load(saved) as square:
        np.savez(saved, **dict(tall) | {x: square[x] for x in square if x.startswith("A.")})
    with pytest.raises(ValueError, match="do not belong together"):
        jhodlr.load(saved)


def test_a_file_that_is_no_archive_is_refused(saved):
    saved.write_text("%%MatrixMarket")
    with pytest.raises(ValueError, match="not a jhodlr file"):
        jhodlr.load(saved)


def test_a_header_that_claims_terabytes_allocates_nothing(saved):
    rewrite(saved, **{"A.U0": None})
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (17, 10**12)}
    )
    with zipfile.ZipFile(saved, "a") as archive:
        archive.writestr("A.U0.npy", header.getvalue())
    with pytest.raises(ValueError, match="size that it claims"):
        jhodlr.load(saved)


def test_double_precision_is_not_rounded_in_silence(saved):
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        jhodlr.load(saved)


def test_a_failed_write_leaves_the_old_file_and_no_other(saved, monkeypatch):
    before = saved.read_bytes()

    def fill_the_disk(file, **_):
        file.write(b"PK")
        raise OSError("no space left")

    monkeypatch.setattr(np, "savez", fill_the_disk)
    with pytest.raises(OSError, match="no space"):
        jhodlr.save(saved, random_pair(1)[0])
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]


def test_an_open_file_is_flushed(tmp_path):
    A, M = random_pair(0)
    with open(tmp_path / "A.npz", "wb") as file:
        jhodlr.save(file, A)
        assert distance(jhodlr.load(file.name), M) < 5 * EPS


class Writer:
    """Takes `step` bytes at a time until it holds `room`, and then returns `when_full`."""

    def __init__(self, step=7, room=10**9, when_full=0):
        self.data, self.step, self.room, self.when_full = b"", step, room, when_full

    def write(self, data):
        taken = bytes(data[: min(self.step, self.room - len(self.data))])
        self.data += taken
        return len(taken) or self.when_full


class RawWriter(Writer, io.RawIOBase):
    pass


class SilentWriter(Writer):
    def write(self, data):
        self.data += bytes(data)


@pytest.mark.parametrize("kind", [Writer, RawWriter, SilentWriter])
def test_a_writer_may_take_parts_or_return_no_count(kind):
    (A, M), writer = random_pair(0), kind()
    jhodlr.save(writer, A)
    assert distance(jhodlr.load(io.BytesIO(writer.data)), M) < 5 * EPS


@pytest.mark.parametrize(("when_full", "message"), [(0, "is full"), (None, "would block")])
def test_a_stream_that_stops_taking_bytes_is_an_error(saved, when_full, message):
    A, whole = jhodlr.load(saved), Writer()
    jhodlr.save(whole, A)
    for kind, room in (RawWriter, 0), (RawWriter, len(whole.data) - 1), (Writer, 1000):
        with pytest.raises(OSError, match=message):
            jhodlr.save(kind(room=room, when_full=when_full), A)


class FailingDisk(io.BytesIO):
    """Fails once, after so many calls."""

    def __init__(self, data, calls):
        super().__init__(data)
        self.calls = calls

    def count(self):
        self.calls -= 1
        if self.calls == -1:
            raise OSError(errno.EIO, "Input/output error")

    def read(self, *size):
        self.count()
        return super().read(*size)

    def seek(self, *place):
        self.count()
        return super().seek(*place)


@pytest.mark.parametrize("by_path", [False, True])
def test_an_error_of_the_device_at_any_point_is_passed_on(saved, monkeypatch, by_path):
    whole = saved.read_bytes()

    def load(disk):
        monkeypatch.setattr("jhodlr._io.archive.open", lambda *_: disk, raising=False)
        return jhodlr.load(saved if by_path else disk)

    healthy = FailingDisk(whole, 10**6)
    assert distance(load(healthy), random_pair(0)[1]) < 5 * EPS
    for calls in range(10**6 - healthy.calls):
        with pytest.raises(OSError) as caught:
            load(FailingDisk(whole, calls))
        assert caught.value.errno == errno.EIO


def test_a_damaged_compressed_stream_is_called_damaged(saved):
    packed = gzip.compress(saved.read_bytes())
    with pytest.raises(ValueError, match="damaged"):
        jhodlr.load(gzip.GzipFile(fileobj=io.BytesIO(packed[:-8] + bytes(8))))


def bare(rows, cols, batch=(), cap=0, part="full"):
    """The arrays of a matrix of zeros with two leaves."""
    stored = {"full": (sum(rows), sum(cols)), "upper": (rows[0], cols[1])}[part]
    arrays = {"row_sizes": rows, "column_sizes": cols, "part": part}
    arrays |= {"error": np.zeros(batch), "failure": np.zeros(batch)}
    arrays["leaves"] = np.zeros((*batch, np.dot(rows, cols)))
    arrays["U0"], arrays["V0"] = (np.zeros((*batch, size, cap)) for size in stored)
    return {f"A.{name}": x for name, x in arrays.items()}


@pytest.mark.parametrize(
    "arrays",
    [
        bare((11_000, 0), (0, 11_000)),
        bare((1000, 0), (0, 1000), batch=(100,)),
        bare((10**9, 1), (1, 1), batch=(0,)),
        bare((1, 1), (1, 1), batch=(0,), cap=10**9),
        bare((0, 1), (1, 0), cap=10**8, part="upper"),
    ],
    ids=["padding", "a batch", "no matrix", "no matrix but caps", "factors without rows"],
)
def test_a_small_file_does_not_expand_to_gigabytes(saved, arrays):
    rewrite(saved, **arrays)
    with pytest.raises(ValueError, match="too large for its size"):
        jhodlr.load(saved)


def test_an_empty_label_with_a_billion_rows_is_foreign(saved):
    rewrite(saved, format=np.zeros((10**9, 0)))
    with pytest.raises(ValueError, match="foreign"):
        jhodlr.load(saved)


def test_only_numpys_compression_is_expanded(saved):
    with zipfile.ZipFile(saved) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}

    def packed(method):
        with zipfile.ZipFile(saved, "w", method) as archive:
            for name, data in members.items():
                archive.writestr(name, data)
        return saved

    assert distance(jhodlr.load(packed(zipfile.ZIP_DEFLATED)), random_pair(0)[1]) < 5 * EPS
    with pytest.raises(ValueError, match="compressed as no"):
        jhodlr.load(packed(zipfile.ZIP_BZIP2))


def test_a_lopsided_matrix_opens_by_the_ratio_and_save_warns_beyond_it(saved, monkeypatch):
    monkeypatch.setattr("jhodlr._limits._LOAD_FLOOR", 0)
    A, M = random_pair(0, ((100,) + (1,) * 63,) * 2, rank=1)
    jhodlr.save(saved, A)
    assert distance(jhodlr.load(saved) @ M[0], M @ M[0]) < 20 * EPS
    monkeypatch.setattr("jhodlr._limits._LOAD_RATIO", 16)
    with pytest.warns(UserWarning, match="`load` will refuse"):
        jhodlr.save(saved, A)
    with pytest.raises(ValueError, match="too large for its size"):
        jhodlr.load(saved)


def test_a_file_beyond_the_memory_is_refused(saved, monkeypatch):
    monkeypatch.setattr("jhodlr._io.archive.host_memory", lambda: 1000)
    with pytest.raises(ValueError, match="too large for this machine"):
        jhodlr.load(saved)


def test_an_empty_batch_comes_back(saved):
    empty = jax.tree.map(lambda x: x[None][:0], random_pair(0)[0])
    jhodlr.save(saved, empty)
    assert jax.tree.map(np.shape, jhodlr.load(saved)) == jax.tree.map(np.shape, empty)
