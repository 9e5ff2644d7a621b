"""Lazy arrays against the plain arrays that they stand for."""

import pickle

import netCDF4
import numpy as np
import pytest

from nnsbf.bounds.storage import damage, lazy
from nnsbf.bounds.storage.lazy_variable import LazyVariable, OpenFile


def in_a_file(values, folder):
    with netCDF4.Dataset(folder / "values.nc", "w") as dataset:
        dataset.createVariable("v", "f4", (dataset.createDimension("n", 5 + values.size),))[5:] = values.ravel()
    return LazyVariable(OpenFile(folder / "values.nc"), "v", (5 + values.size,)).split([(5,), values.shape])[1]


@pytest.mark.parametrize("shape", [(301,), (23, 31), (5, 12, 9), (3, 4, 2, 70)])
def test_every_way_of_reading_gives_the_same(shape, tmp_path, monkeypatch):
    monkeypatch.setattr(lazy, "PART", 50)
    rng = np.random.default_rng(0)
    values = rng.random(shape, np.float32)
    array, nodes = in_a_file(values, tmp_path), tuple(rng.integers(size, size=(7, 9)) for size in shape)
    assert max(part.size for part in array.parts()) <= 50
    for key in (nodes, ..., -1, slice(1, 3), (1,) * len(shape), values > 0.5):
        np.testing.assert_array_equal(array[key], values[key])
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(array)), values)
    places = rng.integers(values.size, size=99)
    np.testing.assert_array_equal(array.take(places), values.take(places))
    assert array.take(places[:0]).size == 0


def test_a_heap_is_found_across_two_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr(damage, "_BLOCK", 16)
    for start in range(40):
        (tmp_path / "file").write_bytes(bytes(start) + 2 * damage._HEAP + bytes(9))
        with open(tmp_path / "file", "rb") as file:
            assert list(damage._heaps(file)) == [start, start + 8]
