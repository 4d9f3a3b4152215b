import pickle

import numpy as np
import pytest

from thickbrick_coffea._util.packed import PackedArrays


@pytest.mark.parametrize("shape", [(0, 3), (1,), (7, 3), (2, 5, 9, 16)], ids=str)
@pytest.mark.parametrize("share", [0, 0.1, 0.7, 1])
def test_every_value_comes_back(shape, share):
    random = np.random.default_rng(0)
    array = (random.normal(size=shape) * (random.random(shape) < share)).T
    packed = PackedArrays([("a", array), ("b", 2 * array)])
    np.testing.assert_array_equal(packed["a"], array, strict=True)
    other = packed.renamed({"c": "b"})
    assert list(other) == ["c"] and "b" not in other
    np.testing.assert_array_equal(other["c"], 2 * array, strict=True)


def test_zeros_take_little_room():
    assert len(pickle.dumps(PackedArrays([("a", np.eye(100))]))) < np.eye(100).nbytes / 20


@pytest.mark.parametrize("room", [0, 1 << 30])
def test_arrays_that_are_given_by_their_cells(room, monkeypatch):
    monkeypatch.setattr("thickbrick_coffea._util.spill.BYTES_IN_MEMORY", room)
    random = np.random.default_rng(0)
    whole = random.normal(size=(3, 4, 2, 5)) * (random.random((3, 1, 2, 5)) < 0.4)
    whole[1] = 0
    by_cell = whole.reshape(3, 4, 10).swapaxes(1, 2).reshape(30, 4)
    cells = np.flatnonzero(by_cell.any(axis=1))
    packed = PackedArrays.of_cells("abc", (4, 2, 5), cells, by_cell[cells]) | {"d": whole[0]}
    for arrays in (packed, pickle.loads(pickle.dumps(packed))):
        for key, array in zip("abcd", [*whole, whole[0]], strict=True):
            np.testing.assert_array_equal(arrays[key], array)
            np.testing.assert_allclose(arrays.row_totals(key), array.sum(axis=(1, 2)))
