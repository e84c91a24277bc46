import pytest

from tests.studies.support import FROM_FILE, SIMULATED, decays, write, write_table


@pytest.fixture
def simulated(tmp_path):
    return write(tmp_path, "simulated.ldsq", SIMULATED)


@pytest.fixture
def from_file(tmp_path):
    write_table(tmp_path / "data.csv", decays(), labels=["slow", "quick"] * 4)
    return write(tmp_path, "file.ldsq", FROM_FILE)
