import dataclasses

import gin
import gymnasium
import ogbench
import pytest

from floq_tf import Agent, FlowCritic, InputError, MonolithicCritic
from floq_tf._src.envs.make import quietly
from floq_tf._src.envs.ogbench_ids import OGBenchId
from floq_tf._src.models.model import Model
from floq_tf._src.training.config import Config
from floq_tf._src.utils.gin_files import BUNDLED
from floq_tf.extend import MLP
from tests.helpers import unit_spec

# dataset: default task, discount, batch, alpha (floq, FQL), fine-tuning alpha (floq, FQL)
PAPER = {
    "antmaze-large-navigate": (1, 0.99, 256, (10, 10), (10, 10)),
    "antmaze-giant-navigate": (1, 0.995, 512, (10, 10), (10, 10)),
    "humanoidmaze-medium-navigate": (1, 0.995, 256, (30, 30), (30, 80)),
    "humanoidmaze-large-navigate": (1, 0.995, 512, (20, 30), (20, 40)),
    "antsoccer-arena-navigate": (4, 0.995, 256, (10, 10), (30, 30)),
    "cube-single-play": (2, 0.99, 256, (300, 300), (300, 300)),
    "cube-double-play": (2, 0.99, 256, (300, 300), (300, 300)),
    "scene-play": (2, 0.99, 256, (300, 300), (300, 300)),
    "puzzle-3x3-play": (4, 0.99, 256, (1000, 1000), (1000, 1000)),
    "puzzle-4x4-play": (4, 0.99, 256, (1000, 1000), (1000, 1000)),
}
BEST = {
    "antmaze-giant": {"FlowCritic.num_steps": "4"},
    "puzzle-4x4": {"FlowCritic.noise_coverage": "0.25"},
}
FQL = {"Agent.critic": "@MonolithicCritic()"}
CHUNKED_BEST_OF_32 = {
    "Agent.policy": "@ClonedFlowPolicy()",
    "Agent.chunk_length": "5",
    "BestOfN.num_candidates": "32",
}
CHANGES = {
    "agents/bc": {"Agent.critic": "None", "Agent.policy": "@GaussianPolicy()"},
    "agents/fql": FQL,
    "agents/fql-ensemble": FQL | {"MonolithicCritic.members": "8"},
    "agents/fql-resnet": FQL | {"MonolithicCritic.residual_blocks": "2"},
    "agents/fql-hl-gauss": {"Agent.critic": "@ClassificationCritic()"},
    "agents/fql-iqn": {"Agent.critic": "@QuantileCritic()"},
    "agents/fql-iqn-squared": {"Agent.critic": "@QuantileCritic()"},
    "agents/rebrac": FQL
    | {"Agent.policy": "@ReBRACPolicy()", "MonolithicCritic.aggregation": "'min'"},
    "agents/sorl": FQL
    | {
        "Agent.policy": "@SORLPolicy()",
        "Agent.learning_rate": "0.0001",
        "Agent.max_gradient_norm": "1.0",
    },
    "agents/dsrl": FQL
    | {
        "Agent.policy": "@DSRLPolicy()",
        "MonolithicCritic.members": "10",
        "MonolithicCritic.aggregation": "'pessimistic'",
    },
    "agents/ifql": FQL
    | CHUNKED_BEST_OF_32
    | {
        "Agent.backup": "'in_sample'",
        "MonolithicCritic.members": "10",
        "MonolithicCritic.aggregation": "'pessimistic'",
        "BestOfN.aggregation": "'min'",
    },
    "agents/qc": FQL | CHUNKED_BEST_OF_32 | {"Agent.backup": "'best_of_n'"},
    "agents/floq": {},
    "ablations/t0-only": {"FlowCritic.num_steps": "1", "FlowCritic.train_at_zero_only": "True"},
    "ablations/residual-velocity": {"FlowCritic.residual_blocks": "2"},
}
FAMILIES = {  # ablations/<family>-<value>.gin
    "steps": ("num_steps", int),
    "distill-steps": ("distill_steps", int),
    "sigma": ("sigma", float),
    "coverage": ("noise_coverage", float),
    "time": ("time_embedding", str),
    "interpolant": ("interpolant_embedding", str),
}


def names(pattern):
    return sorted(path.relative_to(BUNDLED).as_posix()[:-4] for path in BUNDLED.glob(pattern))


def parse(*files, bindings=()):
    return Config.parse([f"gin/{file}.gin" for file in files], bindings)


def changes(before, after):
    old = before.bindings()
    return {k: v for k, v in after.bindings().items() if old.get(k, v) != v}


@pytest.mark.parametrize("name", names("**/*.gin"))
def test_every_file_builds_and_survives_being_written_out(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    config = parse(name)
    (tmp_path / "config.gin").write_text(config.text())
    assert Config.read(config.text(), tmp_path).bindings() == config.bindings()
    cameras = [("", [8, 8, 3])] if config.agent.encoder else None
    model = Model(config.agent, dataclasses.replace(unit_spec(3, 2), camera_layout=cameras))
    first = next(x for x in vars(model.policy).values() if isinstance(x, MLP))
    assert first.dense[0].kernel.shape[-1] == config.agent.policy.hidden[0]


@pytest.mark.parametrize(
    ("task", "agent", "setting", "value"),
    [
        ("humanoidmaze-large", "fql-resnet", "FlowPolicy.alpha", "20.0"),
        ("humanoidmaze-large", "ifql", "MonolithicCritic.aggregation", "'mean'"),
        ("humanoidmaze-medium", "ifql", "MonolithicCritic.aggregation", "'mean'"),
        ("antmaze-giant", "ifql", "MonolithicCritic.aggregation", "'pessimistic'"),
        ("scene", "fql-iqn", "QuantileCritic.error", "'absolute'"),
        ("scene", "fql-iqn-squared", "QuantileCritic.error", "'squared'"),
    ],
)
def test_baselines_have_their_sources_settings(task, agent, setting, value):
    assert parse(task, f"agents/{agent}").bindings()[setting] == value


def test_base_gin_holds_the_python_defaults():
    assert parse().bindings() == Config(Agent()).bindings()


@pytest.mark.parametrize("dataset", PAPER)
def test_settings_are_the_papers(dataset):
    _, discount, batch, alphas, finetuning_alphas = PAPER[dataset]
    name = dataset.rpartition("-")[0]
    config, fql = parse(name), parse(name, "agents/fql")
    agent, critic, wide = config.agent, config.agent.critic, (512,) * 4
    assert config.task.environment == f"{dataset}-singletask-v0"
    assert (
        (agent.discount, agent.batch_size)
        == (fql.agent.discount, fql.agent.batch_size)
        == (discount, batch)
    )
    assert (agent.learning_rate, agent.target_rate, agent.precision) == (3e-4, 0.005, "float32")
    assert (agent.chunk_length, agent.best_of_n.num_candidates, agent.decay_steps) == (1, 1, None)
    assert (agent.normalize_observations, agent.reward_scale, agent.reward_shift) == (False, 1, 0)
    assert (agent.policy.alpha, fql.agent.policy.alpha) == alphas
    assert (agent.policy.hidden, agent.policy.num_steps) == (wide, 10)
    assert critic.hidden == ((512, 512) if "cube" in name else wide)
    assert critic.distilled_hidden == fql.agent.critic.hidden == wide
    assert (critic.num_steps, critic.noise_samples, critic.noise_coverage, critic.sigma) == (
        8,
        8,
        0.1,
        16,
    )
    assert critic.aggregation == ("min" if name == "antmaze-giant" else "mean")
    assert fql.agent.critic.aggregation == ("min" if "antmaze" in name else "mean")
    assert (config.schedule.offline_steps, config.schedule.eval_episodes) == (2_000_000, 50)
    if name in BEST:
        assert changes(config, parse(f"best/{name}")) == BEST[name]

    tuned, tuned_fql = parse(f"finetune/{name}"), parse(f"finetune/{name}", "agents/fql")
    assert (tuned.agent.policy.alpha, tuned_fql.agent.policy.alpha) == finetuning_alphas
    expected = {"Schedule.offline_steps": "1000000", "Schedule.online_steps": "2000000"}
    expected |= (
        {"FlowCritic.num_steps": "16"} if name == "humanoidmaze-large" else BEST.get(name, {})
    )
    assert {k: v for k, v in changes(config, tuned).items() if "alpha" not in k} == expected


@pytest.mark.parametrize("dataset", [*PAPER, "pointmaze-medium-navigate"])
def test_ids_are_ogbenchs(dataset):
    name = dataset.rpartition("-")[0]
    for task in range(1, 6):
        env_name = parse(name, bindings=[f"Task.task_id={task}"]).task.environment
        assert env_name == f"{dataset}-singletask-task{task}-v0"
        assert (
            gymnasium.spec(OGBenchId.parse(env_name).gymnasium_id).kwargs["reward_task_id"] == task
        )
    with quietly():
        env = ogbench.make_env_and_datasets(parse(name).task.environment, env_only=True)
        env.reset()
    assert env.unwrapped.cur_task_id == PAPER.get(dataset, (1,))[0]


@pytest.mark.parametrize("task", ["quickstart", "scene"])
@pytest.mark.parametrize("name", names("agents/*.gin") + names("ablations/*.gin"))
def test_a_file_changes_what_it_says_and_nothing_else(name, task):
    if name in CHANGES:
        expected = CHANGES[name]
    else:
        family, _, value = name.removeprefix("ablations/").rpartition("-")
        field, kind = FAMILIES[family]
        expected = {f"FlowCritic.{field}": repr(kind(value))}
    if (name, task) == ("agents/sorl", "quickstart"):  # It has a rate of its own for SORL.
        expected = expected | {"Agent.learning_rate": "0.003"}
    before, after = parse(task), parse(task, name)
    assert expected.items() <= after.bindings().items()
    assert changes(before, after).keys() <= expected.keys()
    assert after.agent.policy.hidden == before.agent.policy.hidden


TEXT = "# Größe\ninclude 'gin/scene.gin'\nFlowCritic.num_steps = 3\nTask.dataset = 'données.npz'\n"


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_encodings_and_line_ends_also_of_included_files(encoding, newline, tmp_path):
    for name, text in (("inner.gin", TEXT), ("outer.gin", "include 'inner.gin'\n")):
        (tmp_path / name).write_text(text, encoding=encoding, newline=newline)
    config = Config.parse([str(tmp_path / "outer.gin")])
    assert (config.agent.critic.num_steps, config.agent.policy.alpha) == (3, 300)
    assert config.task.dataset == "données.npz"


@pytest.mark.parametrize(
    ("binding", "value"),
    [
        ("Task.dataset=my.npz", "'my.npz'"),
        ("Task.dataset='my.npz'", "'my.npz'"),
        ("Task.dataset = ~/my logs/a#1.npz", "'~/my logs/a#1.npz'"),
        (r"Task.dataset=C:\new\a.npz", r"'C:\\new\\a.npz'"),
        ("Task.env_name=pkg.envs:Arm-v0", "'pkg.envs:Arm-v0'"),
        ("Schedule.offline_steps=1e6", "1000000"),
        ("FlowCritic.hidden=64,64", "(64, 64)"),
        ("Agent.normalize_observations=true", "True"),
    ],
)
def test_bindings_as_a_shell_leaves_them(binding, value):
    assert parse(bindings=[binding]).bindings()[binding.partition("=")[0].strip()] == value


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("\nAgent.batchsize = 3\n", r"line 2 .*Did you mean Agent.batch_size\?"),
        ("include 'gin/base.gin'\n\nTask.dataset = my.npz\n", "line 3"),
        ("include 'mine.gin'\n", "includes itself"),
        ("include 'gin/sceen.gin'\n", r"included by .*Did you mean gin/scene.gin\?"),
        ("Agent.discount = %NOTHING\n", "NOTHING"),
        ("Agent.critic = @FlowCritic\n", "Agent.critic"),
        ("offline_steps = 10\n", "Did you mean Schedule.offline_steps"),
        ("Agent.critic = None\n", "needs a critic"),
        ("FlowCritic.hidden = (64,\n", "mine.gin"),
    ],
)
def test_mistakes_in_a_file(text, message, tmp_path):
    (tmp_path / "mine.gin").write_text(text)
    with pytest.raises(InputError, match=message):
        Config.parse([str(tmp_path / "mine.gin")])


def test_a_binding_without_effect_gets_a_warning(caplog):
    parse("agents/fql", bindings=["FlowCritic.num_steps=4"])
    assert "FlowCritic.num_steps has no effect" in caplog.text


def test_gin_and_python_do_not_disturb_each_other():
    gin.bind_parameter("FlowCritic.num_steps", 3)
    try:
        assert parse().agent.critic.num_steps == FlowCritic().num_steps == 8
        assert gin.query_parameter("FlowCritic.num_steps") == 3
    finally:
        gin.clear_config()
    with pytest.raises(InputError, match=r"MonolithicCritic\.members = 0"):
        MonolithicCritic(members=0)
