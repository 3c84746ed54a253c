"""Step tables as people save them give the clean result, or a message that names the cause."""

import gzip

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from floq_tf import Dataset, InputError
from tests.logs.episodes import EPISODE, FULL, INTERLEAVED, assert_right, frame

TABLE = frame().iloc[INTERLEAVED]
CSV = TABLE.to_csv(index=False)
JSONL = TABLE.to_json(orient="records", lines=True, date_format="iso")
LISTS = (
    frame(obs=FULL["observations"].tolist(), action=list(FULL["actions"]))
    .filter(regex=r"\D$")
    .iloc[INTERLEAVED]
)


def dated(spelling):
    return TABLE.iloc[::-1].to_csv(index=False, date_format=spelling)


TEXTS = {
    "csv": CSV,
    "an index": TABLE.to_csv(),
    "tabs": TABLE.to_csv(index=False, sep="\t"),
    "spaces": "# " + TABLE.drop(columns="timestamp").assign(episode_id=EPISODE[INTERLEAVED])
    .to_csv(index=False, sep=" ").replace(" ", "   "),
    "semicolons and decimal commas": TABLE.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal commas": TABLE.to_csv(index=False, decimal=","),
    "spaces after commas": CSV.replace(",", ", "),
    "a title": "Export of line 3, March,,,,,,,\nsep=,\n\n" + CSV,
    "empty rows": CSV.replace("\n", "\n\n,,,,,,,,\n \n", 9),
    "a repeated header": CSV.replace("\n2025", "\n" + CSV.split("\n")[0] + "\n2025", 3),
    "a last delimiter": CSV.replace("False\n", "False,\n").replace("True\n", "True,\n"),
    "words": CSV.replace("True", "yes").replace("False", "FALSE"),
    "Windows": CSV.replace("\n", "\r\n").encode("utf-8-sig"),
    "old Macs": CSV.replace("\n", "\r"),
    "UTF-16": CSV.encode("utf-16"),
    "a code page": CSV.encode("cp1252"),
    "gzip": gzip.compress(CSV.encode()),
    "vectors in cells": LISTS.to_csv(index=False),
    "vectors and decimal commas": LISTS.to_csv(index=False, sep=";", decimal=","),
    "a status beside the observations": TABLE.assign(state="running").to_csv(index=False),
    "times of day, past midnight": dated("%H:%M:%S"),
    "German dates": dated("%d.%m.%Y %H:%M:%S"),
    "named months": dated("%b %d, %Y %I:%M:%S %p"),
    "mail dates": dated("%a, %d %b %Y %H:%M:%S +0100"),
    "JSON lines": JSONL,
    "JSON with lists": LISTS.to_json(orient="records", lines=True),
    "JSON of mixed types": JSONL.replace("false", "0", 5).encode("utf-16"),
    "a JSON array": TABLE.to_json(orient="records", indent=2),
}  # fmt: skip


def write(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


@pytest.mark.parametrize("form", TEXTS)
def test_text(form, tmp_path, caplog):
    assert_right(Dataset.load(write(tmp_path / "log", TEXTS[form])), False)
    assert not caplog.text


@pytest.mark.parametrize("table", [TABLE, LISTS, TABLE.set_index("timestamp")])
def test_parquet_and_python(table, tmp_path):
    table.to_parquet(tmp_path / "log", row_group_size=10)
    for source in (tmp_path / "log", table, pa.table(table)):
        assert_right(Dataset.load(source), False)


def test_folders_patterns_and_lists(tmp_path, warnings):
    for number, part in frame().drop(columns=["episode_id", "timestamp"]).groupby(EPISODE):
        write(tmp_path / f"each/day{number}.csv", part.to_csv(index=False))
    write(tmp_path / "each/about.json", "{}")
    paths = [tmp_path / f"each/day{number}.csv" for number in range(12)]
    for source in (tmp_path / "each", tmp_path / "each/*.csv", paths):
        assert_right(Dataset.load(source), False)
    warnings.match("only the .csv files are read, and not about.json")

    for name, rows in ("a", np.s_[50:]), ("b", np.s_[:50]):  # Episodes go on in an earlier file.
        write(tmp_path / f"parts/{name}.parquet", TABLE.iloc[rows].to_parquet(index=False))
    assert_right(Dataset.load(tmp_path / "parts"), False)
    TABLE.to_parquet(tmp_path / "hive", partition_cols=["episode_id"], index=False)
    assert_right(Dataset.load(tmp_path / "hive"), False)

    write(paths[3], paths[3].read_text().replace("reward", "gain"))
    with pytest.raises(InputError, match=r"day3.csv has no column 'reward'"):
        Dataset.load(paths)


OWN_NAMES = {
    "obs_0": "temp_2", "obs_1": "temp_10", "obs_2": "flow", "action_0": "valve", "action_1": "fan",
    "reward": "profit", "episode_id": "batch_no", "timestamp": "logged_at", "done": "finished",
}  # fmt: skip
COLUMNS = {
    "observations": ["temp_*", "flow"], "actions": ["valve", "fan"], "rewards": "profit",
    "episode": "batch_no", "time": "logged_at", "terminals": "finished",
}  # fmt: skip


def test_own_names_and_their_order():
    table = TABLE.rename(columns=OWN_NAMES).iloc[:, ::-1].assign(operator="nobody")
    dataset = Dataset.load(table, columns=COLUMNS)
    assert_right(dataset, False)
    assert dataset.layout == [("temp_2", 1), ("temp_10", 1), ("flow", 1)]
    assert dataset.action_layout == [("valve", 1), ("fan", 1)]
    assert dataset.report.ignored == ["operator"]
    assert Dataset.load(table, COLUMNS | {"actions": "temp_1*"}).layout == [
        ("temp_2", 1),
        ("flow", 1),
    ]
    for columns, message in [
        (COLUMNS | {"rewards": "proffit"}, "no column matches 'proffit'.*Did you mean 'profit'"),
        (COLUMNS | {"reward": "profit"}, "no role 'reward'"),
        (COLUMNS | {"rewards": "temp_*"}, "rewards must be one"),
        (None, "no key for observations or actions or rewards.*Task.columns"),
    ]:
        with pytest.raises(InputError, match=message):
            Dataset.load(table, columns=columns)


def test_next_values_of_own_columns_are_found():
    following = dict(
        zip(["temp_2_next", "temp_10_next", "next_flow"], FULL["next_observations"].T, strict=True)
    )
    assert_right(Dataset.load(frame(**following).rename(columns=OWN_NAMES), COLUMNS), True)


def test_numbered_columns_go_in_numeric_order():
    table = pd.DataFrame({f"{stem}_{i}": [i, i] for i in range(12) for stem in ("obs", "action")})
    table = table[sorted(table)].assign(reward=0, action_prob=1)
    dataset = Dataset.load(table)
    assert dataset.observations.tolist() == dataset.actions.tolist() == [list(range(12))]


@pytest.mark.parametrize(
    ("delimiter", "cells", "expected"),
    [
        (";", ["1.234,5", "1.234", "\N{MINUS SIGN}0,25"], [1234.5, 1234, -0.25]),
        ("\t", ["1,234.5", "1,234", "+2e3"], [1234.5, 1234, 2000]),
        (";", ["1,234", "2,500", "3"], [1.234, 2.5, 3]),
        (";", ["1.234", "2.500", "3"], [1.234, 2.5, 3]),
    ],
)
def test_thousands(delimiter, cells, expected, tmp_path):
    text = "obs|action|done|reward\n" + "".join(f"0|0|1|{cell}\n" for cell in cells)
    dataset = Dataset.load(write(tmp_path / "log", text.replace("|", delimiter)))
    np.testing.assert_array_equal(dataset.rewards, np.float32(expected))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Title\nobs,act,reward\n1,2,3\n\n4,,6\n", r"'act' is empty or NaN in row 1 \(line 5\)"),
        ("obs,act,reward\n1,2,3\n4,high,6\n", r"'act' is 'high', which is no number, in row 1"),
        ("obs,act,reward\n1,2,3\n1,2,3\n4,5\n", "line 4 has 2 cells"),
        ("obs\tact\treward\n1,234\t2\t3\n", "comma may mark decimals or thousands"),
        ("obs,act,reward,obs\n1,2,3,4\n", "'obs' is the name of two columns"),
        ('obs,act,reward,note\n1,2,3,"odd\n4,5,6,\n', "a quote in 'note', row 0, is not closed"),
        ("1,2,3\n4,5,6\n", "name columns by position"),
        (dated("%d/%m/%Y %H:%M"), "the day, the month or the year may come first"),
        ("obs,act,reward,time\n1,2,3,soon\n", "'time' is 'soon', no time"),
        (
            '{"obs": [1, 2], "act": 1, "reward": 1}\n{"obs": [1], "act": 1, "reward": 1}',
            "has 1 values",
        ),
        ('{"obs": 1, "act": 1, "reward": 1}\n{"obs": 1, "act', "line 2 is not JSON"),
        (TABLE.to_parquet()[:-20], "truncated"),
        (gzip.compress(CSV.encode())[:-20], "truncated"),
    ],
    ids=range(13),
)
def test_refusals(content, message, tmp_path):
    with pytest.raises(InputError, match=message):
        Dataset.load(write(tmp_path / "log", content))


def test_a_message_stays_short():
    with pytest.raises(InputError) as error:
        Dataset(**{f"sensor_{i}": np.zeros(2) for i in range(5000)})
    assert len(str(error.value)) < 1000
