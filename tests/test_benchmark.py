"""That the benchmark counts and reports rightly. Speed itself is not tested."""

import json

import numpy as np
import pytest

from floq_tf import Agent, FlowPolicy, GaussianPolicy, MonolithicCritic, RunError
from floq_tf._src.experiments.benchmarks import check, flops, measures, runner
from floq_tf._src.models.model import Model
from floq_tf._src.training.config import Config
from floq_tf._src.training.learner import Learner
from floq_tf._src.training.online import Collector
from tests import helpers
from tests.agents.test_learner import random_batch
from tests.helpers import TINY, command, unit_spec


def test_random_data_leaves_a_presets_hindsight_on():
    files = ["gin/pointmaze-medium.gin", "gin/presets/long-horizon.gin"]
    with runner.random_data(Config.parse(files, []).task, 10) as bindings:
        assert Config.parse(files, bindings).agent.chunk_length == 5


def count(agent):
    model = Model(agent, unit_spec(3, 2))
    return flops.per_update(model, helpers.observed(random_batch(10)))


def test_operations_are_counted_through_gradients_and_loops():
    first, last = 2 * 10 * 3 * 8, 2 * 10 * 8 * 4  # The first layer needs no input gradient.
    assert count(Agent(critic=None, policy=GaussianPolicy(hidden=(8,)))) == 2 * first + 3 * last
    plain, muon = (
        count(Agent(critic=None, policy=GaussianPolicy(hidden=(8,)), muon_rate=rate))
        for rate in (None, 0.01)
    )
    assert muon - plain == 3 * 2 * (3 * 8 * 3 + 3 * 3 * 3 + 3 * 3 * 8)  # Of the one 3 x 8 kernel.
    short, long = (
        count(
            Agent(critic=MonolithicCritic(hidden=(4,)), policy=FlowPolicy(hidden=(8,), num_steps=n))
        )
        for n in (1, 6)
    )
    assert long - short == 5 * 2 * (10 * 2 * 8 + 1 * 1 * 8 + 10 * 8 * 2)  # x, t, the output.


@pytest.fixture
def clock(monkeypatch):
    """Time passes only in updates, at 0.25 s each, and in a simulator's steps, at 0.05 s."""
    now = [0.0]

    def ticking(owner, name, seconds):
        method = getattr(owner, name)

        def timed(self, number):
            method(self, number)
            now[0] += seconds(number)

        monkeypatch.setattr(owner, name, timed)

    def seconds(action):
        started = now[0]
        action()
        return now[0] - started

    ticking(Learner, "train", lambda updates: 0.25 * updates)
    ticking(Collector, "step", lambda step: 0.05)
    monkeypatch.setattr(measures, "_seconds", seconds)


def test_an_online_step_is_timed_with_its_update(clock):
    config = Config.parse(["gin/quickstart.gin", "gin/agents/bc.gin", TINY])
    row = measures.online(config, repeats=1)
    assert row == pytest.approx({"update_ms": 250, "online_step_ms": 300, "ratio": 1.2})


def test_an_updates_time_and_share_of_the_plain_rate(clock, monkeypatch):
    monkeypatch.setattr(flops, "per_update", lambda model, batch: 5e9)
    monkeypatch.setattr(flops, "plain_rate", lambda: 100e9)
    row = measures.update(Config.parse(["gin/quickstart.gin", "gin/agents/bc.gin", TINY]), 2)
    assert [row[name] for name in ("ms", "gflop", "plain_gflops", "share_of_plain")] == (
        pytest.approx([250, 5, 100, 0.2])
    )


def test_reading_is_timed_for_both_formats():
    row = measures.reading(Config.parse(["gin/quickstart.gin", TINY]), repeats=1)
    assert row["columns"] == 8
    assert min(row["parquet_s"], row["csv_s"]) > 0


@pytest.mark.slow
def test_table_and_json(tmp_path, capsys):
    flags = [
        "--gin_file=gin/quickstart.gin",
        f"--gin_file={TINY}",
        "--num_steps=2",
        "--batch_sizes=8",
    ]
    assert (
        command(
            "benchmark", *flags, "--transitions=2000", "--repeats=2", f"--json={tmp_path}/a.json"
        )
        == 0
    )
    (row,) = json.loads((tmp_path / "a.json").read_text())["results"]
    assert (row["transitions"], row["num_steps"], row["batch_size"]) == (2000, 2, 8)
    assert row["ms_quartiles"][0] <= row["ms"] <= row["ms_quartiles"][1]
    assert 0 < row["compile_s"] < row["first_update_s"]
    assert "peak_gb" in capsys.readouterr().out


@pytest.mark.slow
def test_a_start_is_timed_and_a_failed_one_reported():
    files = ["gin/quickstart.gin", "gin/agents/bc.gin", TINY]
    assert list(runner.run("startup", files, [], 1)) == ["import_s", "cold_s", "cached_s"]
    with pytest.raises(RunError, match="Could not make the environment"):
        runner.run("startup", files, ["Task.env_name=Missing-v0"], 1)


@pytest.mark.slow
def test_evaluation_is_timed_in_three_ways():
    row = measures.evaluation(Config.parse(["gin/quickstart.gin", "gin/agents/bc.gin", TINY]), 1)
    assert list(row) == ["one_by_one_s", "one_process_s", "all_cores_s", "share_of_deciding"]


@pytest.mark.slow
def test_the_check_passes_on_this_machine(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(check, "SLOWEST_LOADING", 0)
    assert command("benchmark", "--check", f"--json={tmp_path}/a.json") == 0
    assert "tensorflow: " in capsys.readouterr().out
    rows = {row["trial"]: row for row in json.loads((tmp_path / "a.json").read_text())["results"]}
    assert list(rows) == list(check.LIMITS)
    assert rows["update"]["error"] > 0  # It is not compared with itself.


def test_the_check_reports_wrong_numbers_and_crashes_and_goes_on(monkeypatch, capsys):
    class Workers:
        def __init__(self, count, setup, root, plain):
            self.plain = plain

        def run(self, tasks):
            if tasks == ["replay"]:
                raise RunError("No kernel for bool.")
            wrong = {"update": 1.01, "resume": np.nan}.get(tasks[0], 1)
            rate = {"GB/s": np.array(0.03)} if tasks == ["images"] and not self.plain else {}
            yield tasks[0], {"fine": np.ones(3), "x": np.full(3, 1 if self.plain else wrong)} | rate

        def close(self):
            pass

    monkeypatch.setattr(check, "Workers", Workers)
    assert command("benchmark", "--check") == 1
    output = capsys.readouterr().out
    failed = [line.split()[1] for line in output.splitlines() if "FAILED" in line]
    assert failed == ["update", "replay", "images", "resume"]
    assert "replay: No kernel for bool." in output
    assert command("benchmark", "--check", "--gin_file=gin/scene.gin") == 2
