import os
from unittest import mock

import pytest


@pytest.fixture(autouse=True)
def _own_environment(tmp_path):
    """Dask changes variables, and device locks are shared by all sweeps that have one TMPDIR."""
    (tmp_path / "tmp").mkdir()
    with mock.patch.dict(os.environ, TMPDIR=str(tmp_path / "tmp"), CUDA_VISIBLE_DEVICES=""):
        yield
