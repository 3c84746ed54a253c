import json
import shutil

from floq_tf._src.training.folder import RunFolder
from tests import helpers


def test_a_run_keeps_the_versions_that_it_began_with_and_warns_of_others(tmp_path, caplog):
    folder = RunFolder(shutil.copytree(helpers.ROOT / "tests/fixtures/run_v2", tmp_path / "run"))
    record = folder.read_record()
    record["versions"]["gymnasium"] = "0.1"
    folder.record.write_text(json.dumps(record))
    for _ in range(2):
        folder.write(folder.trained_config(), folder.read_spec(), data=record["data"])
    (later,) = folder.read_record()["later_versions"]
    assert folder.read_record()["versions"] == record["versions"]
    folder.warn_of_other_simulators()
    assert f"began with gymnasium 0.1 (now {later['gymnasium']})" in caplog.text
