import os
import sys

import numpy as np
import pytest

from floq_tf._src.utils import compile_cache
from tests.helpers import python, tiny_flags

SCRIPT = """
from floq_tf._src.utils import cli
from floq_tf._src.utils import compile_cache
from floq_tf._src.utils import errors
try:
    with compile_cache.kept():
        cli.start_tensorflow()
        import tensorflow as tf
        print(int(tf.function(lambda x: x * x, jit_compile=True)(tf.constant(7))))
except errors.RunError as error:
    print(error)
"""


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("FLOQ_CACHE_DIR", str(tmp_path / "my cache"))
    monkeypatch.setenv("TF_XLA_FLAGS", "")
    return tmp_path / "my cache"


@pytest.mark.slow
def test_the_next_process_compiles_a_damaged_entry_again(cache):
    assert python("-c", SCRIPT).stdout == "49\n"
    (entry,) = cache.glob("xla/*/*")
    entry.write_bytes(damaged := entry.read_bytes()[:-900] + bytes(900))
    assert python("-c", SCRIPT).stdout == "49\n"
    assert entry.read_bytes() != damaged


def test_only_whole_entries_and_those_written_since_the_last_boot_stay(cache):
    (folder := cache / "xla/machine").mkdir(parents=True)
    for name in "whole", "cut", "flipped":
        (folder / f"{name}.pb").write_bytes(b"code")
    compile_cache._drop_damaged(folder)
    for name, content in {"cut": b"co", "flipped": b"cods", "new": b"", "old": b""}.items():
        (folder / f"{name}.pb").write_bytes(content)
    os.utime(folder / "old.pb", (1, 1))
    compile_cache._drop_damaged(folder)
    assert sorted(entry.stem for entry in folder.iterdir()) == ["new", "whole"]


@pytest.mark.slow
def test_an_entry_serves_another_task_and_size_of_data(cache, tmp_path):
    random = np.random.default_rng(0)
    for seed, rows in enumerate([50, 700]):
        observations, actions, rewards = random.uniform(-rows, seed, (3, rows))
        np.savez(
            data := tmp_path / f"{rows}.npz", observations=observations, actions=actions,
            rewards=rewards, terminals=np.arange(rows) % 10 == 9,
        )  # fmt: skip
        bindings = "Task.env_name=None", f"Task.dataset={data}", f"Agent.seed={seed}"
        flags = tiny_flags(
            tmp_path / str(rows),
            *bindings,
            "Task.deterministic=True",
            files=["gin/presets/recipe.gin"],
        )
        python("-m", "floq_tf.train", *flags)
        assert len(list(cache.glob("xla/*/*"))) == 1


def test_the_oldest_entries_go_first(cache, monkeypatch):
    monkeypatch.delitem(sys.modules, "tensorflow")
    monkeypatch.setattr(compile_cache, "MAX_BYTES", 25)
    (folder := cache / "xla/other machine").mkdir(parents=True)
    for age in range(4):
        (folder / str(age)).write_bytes(b"0123456789")
        os.utime(folder / str(age), (100 - age,) * 2)
    with compile_cache.kept():
        assert str(cache) in os.environ["TF_XLA_FLAGS"]
    assert sorted(entry.name for entry in folder.iterdir()) == ["0", "1"]


@pytest.mark.parametrize("flags", ["", f"{compile_cache.FLAG}="], ids=["unwritable", "turned-off"])
def test_a_run_does_without(flags, cache, monkeypatch):
    monkeypatch.delitem(sys.modules, "tensorflow")
    monkeypatch.setenv("TF_XLA_FLAGS", flags)
    if not flags:
        cache.write_text("a file in the folder's place")
    with compile_cache.kept():
        assert os.environ["TF_XLA_FLAGS"] == flags
