"""The code of docs/results/critics: its sweeps, data, frozen layers and intervals."""

import numpy as np
import pytest

import floq_tf
from docs.results.critics import compare, freezing, write_data
from floq_tf._src.experiments.sweeps import grid, plan
from tests.helpers import ROOT


@pytest.mark.slow
def test_every_comparison_has_its_runs_and_shared_folders_agree(tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT)
    paths = sorted(ROOT.glob("docs/results/critics/*.toml"))
    grids = [one for path in paths for one in grid.read_sweep_file(str(path))]
    runs = plan.plan(grids, [], [], tmp_path)
    scores = {(run.agent, run.task, int(run.name[-1])): 0.0 for run in runs}
    ties = [f"| {name} | +0.0 | +0.0 to +0.0 |" for name, *_ in compare.comparisons()]
    assert list(compare.lines(scores)) == ties
    shown = {(a, task) for agents, tasks in compare.tables() for a in agents for task in tasks}
    assert shown == {(run.agent, run.task) for run in runs}
    assert len({run.policy for run in runs} - {None}) == 2 * len(compare.SEEDS)


def test_the_interval_is_over_paired_seeds():
    scores = {}
    for seed, level, lead in zip(compare.SEEDS, (10, 90, 30, 70, 50), (1, 2, 3, 4, 5), strict=True):
        scores["monolithic-short", compare.SCENE, seed] = level
        scores["flow-short", compare.SCENE, seed] = level + lead
    assert "| Clean data, scene-task2 | +3.0 | +1.0 to +5.0 |" in compare.lines(scores)
    assert compare.cell(scores, "monolithic-short", compare.SCENE) == "50 ± 32 (5)"
    del scores["flow-short", compare.SCENE, 7]
    assert not list(compare.lines(scores))


def test_poor_data_keeps_whole_episodes_and_their_share_of_successes():
    row = np.arange(64 * 50)
    whole = {"terminals": row % 50 == 49, "masks": 1 - (row % 200 == 160), "rewards": 0.0 * row}
    made = dict(write_data.variants(whole))
    assert made["noise-3"]["rewards"].std() == pytest.approx(3, rel=0.05)
    for name, count in ("quarter", 16), ("sixteenth", 4):
        assert np.array_equal(made[name]["terminals"], whole["terminals"][: 50 * count])
        assert np.sum(made[name]["masks"] == 0) == count // 4


@pytest.mark.slow
@pytest.mark.parametrize("critic", [freezing.FreezingFlowCritic, freezing.FreezingMonolithicCritic])
def test_only_the_last_two_layers_go_on_learning(critic):
    rows = np.random.default_rng(0).uniform(-1, 1, (3, 200, 2))
    data = floq_tf.Dataset(observations=rows[0], actions=rows[1], rewards=rows[2, :, 0])
    agent = floq_tf.Agent(
        critic=critic(hidden=(8, 8, 8), freeze_after=5), backup="in_sample", muon_rate=0.02,
        policy=floq_tf.ClonedFlowPolicy(hidden=(8,)), target_rate=1.0, batch_size=16,
    )  # fmt: skip
    seen = []
    for steps in 3, 3, 20:
        floq_tf.fit(agent, data, steps)
        ((target, _),) = agent.model.critic.targets()  # It has the weights that the last loss read.
        seen.append([layer.kernel.numpy() for layer in getattr(target, "network", target).dense])
    before, at, after = seen
    assert not any(map(np.array_equal, before, at))
    assert list(map(np.array_equal, at, after)) == [True, True, False, False]
