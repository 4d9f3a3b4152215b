import copy
import os
from pathlib import Path

import helpers
import matplotlib
import pytest

matplotlib.use("agg")
# Workers in other processes import the tests' observe by name.
os.environ["PYTHONPATH"] = os.pathsep.join(
    [str(Path(__file__).parent), str(Path(__file__).parents[1])]
)


@pytest.fixture(scope="session")
def written(tmp_path_factory):
    return helpers.write_fileset(tmp_path_factory.mktemp("events"))


@pytest.fixture
def fileset(written):
    return copy.deepcopy(written[0])


@pytest.fixture(scope="session")
def tables(written):
    return written[1]


@pytest.fixture(scope="session")
def sums(written):
    return helpers.runner()(written[0], helpers.training())


@pytest.fixture(scope="session")
def templates(written):
    return helpers.runner()(written[0], helpers.application())


@pytest.fixture(scope="session")
def toy():
    return helpers.toy_sums()


@pytest.fixture(scope="module")
def client():
    from distributed import Client

    with Client(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as one:
        yield one
