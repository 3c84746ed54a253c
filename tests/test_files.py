import pytest

from floq_tf import RunError
from floq_tf._src.utils import files


def test_a_failed_write_leaves_the_old_file(tmp_path):
    files.write_text(tmp_path / "a", "old")
    with pytest.raises(KeyError), files.atomically(tmp_path / "a") as draft:
        draft.write_text("new")
        raise KeyError
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"a": "old"}


def test_a_file_never_replaces_a_folder(tmp_path):
    files.write_text(tmp_path / "results/kept", "mine")
    with pytest.raises(RunError, match="Could not write"):
        files.write_text(tmp_path / "results", "new")
    assert (tmp_path / "results/kept").read_text() == "mine"
