import gc
import logging
import os
from pathlib import Path

import pytest

from floq_tf._src.utils import cli, compile_cache

os.environ["FLOQ_OFFLINE"] = "1"
os.environ["MUJOCO_GL"] = "disable"
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
# With the last flag XLA reads the others again each time it compiles.
XLA_FLAGS = os.environ.setdefault("XLA_FLAGS", " ".join([*cli.XLA_FLAGS, "--xla_flags_reset=true"]))
gc.set_threshold(100_000)  # As the commands do.
# Subprocesses must find tests.toy_envs.
os.environ["PYTHONPATH"] = str(Path(__file__).parents[1])

MANY_UPDATES = (
    "api", "backups", "hindsight", "keras", "known_values", "learning", "own_loop", "risk",
    "verdicts", "walkthrough", "warm_start",
)  # fmt: skip
SLOWEST = (
    "clusters", "hindsight", "all_agents", "walkthrough", "kills", "gpu_path", "reference", "api",
    "known_values", "export", "backups", "benchmark", "config", "migrate",
)  # fmt: skip


def pytest_collection_modifyitems(items):
    """The slowest files first, so that parallel workers finish together."""
    order = [f"test_{name}.py" for name in SLOWEST]
    items.sort(key=lambda item: (*order, item.path.name).index(item.path.name))


@pytest.fixture(scope="module", autouse=True)
def _compiling(request, tmp_path_factory):
    """The tests' processes share compiled code, and leave ~/.cache alone.

    Files that make few updates spend their time compiling, so they go without LLVM's optimiser.
    """
    level = 3 if request.path.stem.removeprefix("test_") in MANY_UPDATES else 0
    (cache := tmp_path_factory.getbasetemp() / f"xla{level}").mkdir(exist_ok=True)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XLA_FLAGS", f"{XLA_FLAGS} --xla_backend_optimization_level={level}")
        patch.setenv("TF_XLA_FLAGS", f"{compile_cache.FLAG}={cache}")
        yield
    gc.collect()


@pytest.fixture(scope="module")
def stub_model():
    from tests import stub

    with stub.stubbed():
        yield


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
