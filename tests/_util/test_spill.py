"""Arrays beyond the limit lie in temporary files, and come back unchanged."""

import pickle
import tempfile
import tracemalloc

import numpy as np

from thickbrick_coffea._util import spill
from thickbrick_coffea._util.spill import SpillableArray


def seeded(seed):
    return np.random.default_rng(seed).normal(size=(50, 250)).T


def test_memory_stays_within_the_limit(monkeypatch):
    monkeypatch.setattr(spill, "BYTES_IN_MEMORY", 10**6)
    monkeypatch.setattr(spill, "_BYTES_IN_A_FILE", 10**6)
    tracemalloc.start()
    try:
        held = [SpillableArray(seeded(seed)) for seed in range(100)]
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 2e6 < 100 * seeded(0).nbytes / 4
    for seed, array in enumerate(pickle.loads(pickle.dumps(held))):
        np.testing.assert_array_equal(array.read(), seeded(seed))
        np.testing.assert_array_equal(held[seed].read(), seeded(seed))


def test_without_a_disk_nothing_is_lost(monkeypatch, tmp_path):
    monkeypatch.setattr(spill, "BYTES_IN_MEMORY", 0)
    monkeypatch.setattr(spill, "_BYTES_IN_A_FILE", -1)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "absent"))
    array = seeded(0)
    assert np.shares_memory(SpillableArray(array).read(), array)
