import shutil
import zipfile

import pytest

from tests import helpers


@pytest.mark.slow
def test_a_wheel_finds_its_gin_files_outside_the_checkout(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    for folder in ("floq_tf", "gin"):
        shutil.copytree(helpers.ROOT / folder, source / folder)
    for file in ("setup.py", "pyproject.toml", "README.md"):
        shutil.copy(helpers.ROOT / file, source)
    helpers.python("-m", "build", "--wheel", "--no-isolation", f"--outdir={tmp_path}", source)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(site)
    assert [path.name for path in site.iterdir() if not path.name.endswith("-info")] == ["floq_tf"]
    assert (site / "floq_tf/py.typed").is_file()
    assert (site / "floq_tf/_src/experiments/reports/paper_scores.csv").is_file()
    shipped, written = (
        {p.relative_to(top) for p in top.rglob("*.*")}
        for top in (site / "floq_tf/_gin", source / "gin")
    )
    assert shipped == written

    script = """
from floq_tf._src.training import config
from floq_tf._src.utils import gin_files
parsed = config.Config.parse(["gin/finetune/scene.gin", "gin/presets/sprint.gin"])
print(gin_files.BUNDLED, parsed.task.env_name)
"""
    output = helpers.python("-c", script, cwd=site).stdout
    assert output.split() == [str(site / "floq_tf/_gin"), "scene-play-singletask-v0"]
