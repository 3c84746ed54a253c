"""Text files that are unusual, cut short, or made to be slow."""

import contextlib
import gzip
import json
import resource
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from floq_tf import Dataset, InputError
from tests.logs.episodes import ENDS, FULL, assert_right, frame

TEXT = frame().to_csv(index=False)
HEADER, BODY = TEXT.split("\n", 1)


@pytest.fixture
def load(tmp_path):
    def load(text, *arguments):
        (tmp_path / "log").write_bytes(text if isinstance(text, bytes) else text.encode())
        return Dataset.load(tmp_path / "log", *arguments)

    return load


def test_no_header(load):
    with pytest.raises(InputError, match="name columns by position"):
        load(BODY)
    columns = {"episode": 1, "observations": [2, 3, 4], "actions": [5, 6], "rewards": 7, "dones": 8}
    assert_right(load(BODY, columns), False)


def test_a_row_of_units_and_a_line_break_in_a_name(load):
    assert_right(load(f"{HEADER}\n,,m,m,m/s,%,%,EUR,-\n{BODY}"), False)
    folded = TEXT.replace("reward", '"profit\n(EUR)"')
    assert_right(load(folded, {"rewards": "profit (EUR)"}), False)
    with pytest.raises(InputError, match=r"row 0 \(line 3\)"):
        load(folded.replace(str(FULL["rewards"][0]), "x", 1), {"rewards": "profit*"})


def test_one_json_object_of_columns(load):
    assert_right(
        load(json.dumps({key: x.tolist() for key, x in FULL.items()} | {"by": "me"})), True
    )
    assert_right(load(frame().drop(columns="timestamp").to_json()), False)


@pytest.mark.parametrize("flag_is_late", [False, True])
def test_a_last_row_with_only_the_observation(flag_is_late, load, caplog):
    rows = frame().drop(columns="timestamp")
    lasts = rows[ENDS][["episode_id", "done"][: 1 + flag_is_late]].copy()
    lasts[["obs_0", "obs_1", "obs_2"]] = FULL["next_observations"][ENDS]
    rows = rows.assign(done=False) if flag_is_late else rows
    assert_right(load(pd.concat([rows, lasts]).sort_index(kind="stable").to_csv(index=False)), True)
    assert "WARNING" not in caplog.text


@pytest.mark.parametrize("header", ["", "0,1,2,3\n"])
def test_without_names_a_row_that_begins_with_0_is_no_header(header, load):
    text = header + "".join(f"{i % 3 > 0:d},{i},0.5,-1\n" for i in range(30))
    assert len(load(text, {"observations": [0, 1], "actions": 2, "rewards": 3})) == 29


@pytest.mark.parametrize("delimiter", ",;\t|")
def test_a_last_column_that_is_mostly_empty(delimiter, load):
    table = frame(remark=["checked, twice", *[""] * 83])
    assert_right(load(table.to_csv(index=False, sep=delimiter)), False)


def test_a_git_lfs_pointer(load):
    with pytest.raises(InputError, match="git lfs pull"):
        load("version https://git-lfs.github.com/spec/v1\noid sha256:00\nsize 4096\n")


def test_rllibs_packed_columns_and_episodes():
    for table in {"item": [b"x"]}, {"obs": ["BCJNGGhA"], "actions": [0.5], "rewards": [1]}:
        with pytest.raises(
            InputError, match=r"write_episodes=False and output_compress_columns=\[\]"
        ):
            Dataset.load(pd.DataFrame(table))


# The time limits below catch a cost that grows too fast. Each input takes about a hundredth of it.


@pytest.mark.timeout(120)
def test_wide_rows_and_ever_new_keys(load):
    names = [f"obs_{i}" for i in range(400)] + ["action", "reward"]
    wide = pd.DataFrame(np.random.default_rng(0).random((100, 402)), columns=names).assign(
        reward=-1
    )
    assert len(load(wide.to_csv(index=False))) == 99
    for info in '{"k%d": 1}', '[{"k%d": 1}]':
        row = '{"obs": %d, "action": 0.5, "reward": 1, "info": ' + info + "}\n"
        assert len(load("".join(row % (i, i) for i in range(20_000)))) == 19_999
    with pytest.raises(InputError, match="may be 20,000"):
        Dataset.load({f"obs_{i}": [1] for i in range(20_001)})


@pytest.mark.timeout(60)
@pytest.mark.parametrize("seed", range(4))
def test_any_text_is_read_or_refused(seed, load):
    random = np.random.default_rng(seed)
    pieces = [
        *"1,.;\t \"'[]{}():-_eT/#\n\\",
        "1,",
        '", ',
        "0.",
        " 1",
        "obs_",
        "12:",
        '"a":',
        "\u00e9",
    ]
    lines = frame().astype({"timestamp": str}).to_json(orient="records", lines=True)
    for _ in range(25):
        text = (TEXT, lines)[random.integers(2)]
        for _ in range(random.integers(1, 3)):
            at = int(len(text) * random.random() ** 3)
            noise = pieces[random.integers(len(pieces))] * random.choice([1, 3, 30_000])
            text = text[:at] + noise + text[at + random.integers(3) :]
        with contextlib.suppress(InputError):
            assert len(load(text)) > 0


def test_a_file_that_swells(load):
    with pytest.raises(InputError, match="for a file of its size"):
        load(gzip.compress(HEADER.encode() + b"\n0,0,0" * 10_000_000, 6))


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux enforces this limit.")
def test_a_process_limit_counts_as_less_memory():
    code = "from floq_tf._src.utils import memory; print(memory.available())"
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, check=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (2**30, 2**30)),
    )  # fmt: skip
    assert 0 < int(done.stdout) < 2**30
