import io
import zipfile

import numpy as np
import pytest
from helpers import scarce

import thickbrick_coffea as tb


@pytest.mark.parametrize("seed", range(30))
def test_a_damaged_archive_is_refused_or_whole(tmp_path, seed):
    sums, random = scarce(0, 300).sums(), np.random.default_rng(seed)
    sums.save(path := tmp_path / "sums.zip")
    raw = bytearray(path.read_bytes())
    raw[place := random.integers(len(raw))] ^= 0xFF
    path.write_bytes(raw[:place] if seed % 3 == 0 else raw)
    try:
        assert tb.TrainingSums.load(path).histogram == sums.histogram
    except tb.InputError as error:
        assert "not a whole sums file" in str(error)


def test_a_pickle_in_an_archive_is_not_loaded(tmp_path):
    scarce(0, 300).sums().save(tmp_path / "sums.zip")
    np.save(stream := io.BytesIO(), np.array([{}], object))
    with (
        zipfile.ZipFile(tmp_path / "sums.zip") as sound,
        zipfile.ZipFile(tmp_path / "bad.zip", "w") as bad,
    ):
        for name in sound.namelist():
            bad.writestr(name, stream.getvalue() if name == "0-0.npy" else sound.read(name))
    with pytest.raises(tb.InputError, match="plain float64"):
        tb.TrainingSums.load(tmp_path / "bad.zip")
