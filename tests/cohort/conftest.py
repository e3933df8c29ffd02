import pytest
from cohort_files import Folder


@pytest.fixture
def files(tmp_path):
    return Folder(tmp_path)
