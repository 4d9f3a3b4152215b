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
