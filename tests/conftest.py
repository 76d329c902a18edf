import os
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Where Numba happens to be installed, MNE would spend longer compiling than computing.
os.environ.setdefault("MNE_USE_NUMBA", "false")

pytest_plugins = ["support.calibrations"]

settings.register_profile("opmd", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("opmd")


@pytest.fixture(scope="session", autouse=True)
def state_folder(tmp_path_factory):
    """No daemon of a test may keep its state in the user's own folder."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_STATE_HOME", str(tmp_path_factory.mktemp("state")))
        yield


@pytest.fixture(scope="session")
def real_data():
    """The folder of other people's recordings, which are not part of the project."""
    folder = os.environ.get("OPMD_TEST_DATA")
    if not folder:
        pytest.skip("OPMD_TEST_DATA does not name a folder of real recordings")
    return Path(folder)
