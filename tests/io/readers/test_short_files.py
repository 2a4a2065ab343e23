"""Files that declare far more than they contain are refused before memory is set aside."""

import io
import struct
import tracemalloc
import zipfile
import zlib

import numpy as np
import pytest
import scipy.io

import msjax as ms


def npy():
    stream = io.BytesIO()
    fields = {"descr": "<f8", "fortran_order": False, "shape": (2**30,)}
    np.lib.format.write_array_header_1_0(stream, fields)
    return stream.getvalue() + bytes(80)


def npz(method, listed_size=None):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", method) as archive:
        archive.writestr("y.npy", npy())
        archive.filelist[0].file_size = listed_size or len(npy())
    return stream.getvalue()


def mat(values, n, **options):
    """A file of 37 values or cells, with their number and their size changed to those of n."""
    scipy.io.savemat(stream := io.BytesIO(), {"y": values}, **options)
    content = stream.getvalue()
    for old, new in ((37, n), (8 * 37, 8 * n % 2**32)):
        content = content.replace(struct.pack("=I", old), struct.pack("=I", new))
    return content


def compressed(content):
    packed = zlib.compress(content[128:])
    return content[:128] + struct.pack("=II", 15, len(packed)) + packed


FILES = {
    "a.npy": npy(),
    "stored.npz": npz(zipfile.ZIP_STORED),
    "deflated.npz": npz(zipfile.ZIP_DEFLATED),
    "mislisted.npz": npz(zipfile.ZIP_DEFLATED, 2**34),
    "v4.mat": mat(np.ones(37), 2**30, format="4"),
    "v5.mat": mat(np.ones(37), 2**28),
    "v7.mat": compressed(mat(np.ones(37), 2**28)),
    "cell.mat": mat(np.ones(37, object), 2**28),
    "a.s30000p": b"# Hz S RI\n1 1 0\n",
}


@pytest.mark.parametrize("name", FILES)
def test_a_short_file_takes_no_memory(tmp_path, name):
    (tmp_path / name).write_bytes(FILES[name])
    readers = [ms.read_frf] if name.endswith("p") else [ms.read, ms.read_frf]
    tracemalloc.start()
    try:
        for read in readers:
            with pytest.raises(ValueError, match=f"{name}.*ends before its data.*export it again"):
                read(tmp_path / name)
        assert tracemalloc.get_traced_memory()[1] < 2**25
    finally:
        tracemalloc.stop()
