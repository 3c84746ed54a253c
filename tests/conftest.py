import logging
import os
import tempfile
from pathlib import Path

import pytest

from floq_tf._src.commands import cli

os.environ["FLOQ_OFFLINE"] = "1"
os.environ["MUJOCO_GL"] = "disable"
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
os.environ.setdefault("XLA_FLAGS", " ".join(cli.XLA_FLAGS))
_COMPILED = (
    tempfile.TemporaryDirectory()
)  # The tests' processes share it, and leave ~/.cache alone.
os.environ.setdefault("TF_XLA_FLAGS", f"--tf_xla_persistent_cache_directory={_COMPILED.name}")
# Subprocesses must find tests.toy_envs.
os.environ["PYTHONPATH"] = str(Path(__file__).parents[1])


def pytest_collection_modifyitems(items):
    """The slowest files first, so that parallel workers finish together."""
    slowest = (
        "test_resume.py",
        "test_all_agents.py",
        "test_clusters.py",
        "test_api.py",
        "test_export.py",
        "test_known_values.py",
    )
    items.sort(key=lambda item: (*slowest, item.path.name).index(item.path.name))


def folder_from(variable):
    if not os.environ.get(variable):
        pytest.skip(f"{variable} is not set")
    return Path(os.environ[variable])


@pytest.fixture(scope="session")
def ogbench_dir():
    """Holds cube-single-play, scene-play and pointmaze-medium-navigate."""
    return folder_from("FLOQ_DATA_DIR")


@pytest.fixture
def empty_machine(tmp_path, monkeypatch):
    """No dataset anywhere."""
    monkeypatch.delenv("FLOQ_DATA_DIR", raising=False)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.setenv("FLOQ_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path


@pytest.fixture(autouse=True)
def _logs_reach_caplog():
    """A command run in this process takes the logger over."""
    logger = logging.getLogger("floq_tf")
    logger.handlers, logger.propagate = [], True
    logger.setLevel(logging.INFO)
