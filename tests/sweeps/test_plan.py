"""Which runs a command line or a sweep file stands for."""

import collections
import itertools

import pytest

from floq_tf._src.data.tasks.paper_tasks import PaperTask
from floq_tf._src.experiments.reports import protocol, published
from floq_tf._src.experiments.sweeps import grid, plan
from floq_tf._src.experiments.sweeps.run import owning
from floq_tf._src.training import bindings
from floq_tf._src.training.config import Config
from floq_tf._src.utils.gin_files import BUNDLED
from tests.helpers import command

QUICKSTART = "--gin_file=gin/quickstart.gin"


def listed(capsys, root, *args):
    assert command("sweep", f"--root_dir={root}", "--list", *args) == 0
    return [line.split()[0] for line in capsys.readouterr().out.splitlines()[2:-1]]


def planned(name, root, params=()):
    return plan.plan(grid.read_sweep_file(str(name)), [], params, root)


def test_flags_make_a_grid_and_listing_it_writes_nothing(tmp_path, capsys):
    names = listed(
        capsys, tmp_path / "runs", "--seeds=0,1", "--task_file=gin/scene.gin",
        "--agent_file=gin/agents/floq.gin", "--agent_file=gin/agents/fql.gin",
        "--grid=Task.task_id=1,2", "--grid=FlowCritic.num_steps=1,4",
    )  # fmt: skip
    agents = "floq_FlowCritic.num_steps=1", "floq_FlowCritic.num_steps=4", "fql"  # FQL has no K.
    cells = itertools.product((0, 1), (1, 2), agents)
    assert sorted(names) == sorted(f"{a}/scene-task{task}/seed{seed}" for seed, task, a in cells)
    assert all(name.endswith("seed0") for name in names[:6])
    assert not (tmp_path / "runs").exists()


def test_tasks_and_critics_share_a_policy_for_each_dataset_seed_and_cloning(tmp_path, capsys):
    names = listed(
        capsys, tmp_path, "--seeds=0,1", "--task_file=gin/scene.gin",
        "--task_file=gin/cube-single.gin", "--gin_file=gin/presets/long-horizon.gin",
        "--grid=Task.task_id=1,2", "--grid=Agent.expectile=0.8,0.9",
        "--grid=ClonedFlowPolicy.noise_scale=0.5,1", "--grid=Pretraining.steps=5,6",
    )  # fmt: skip
    policies = [name.rpartition("-")[0] for name in names if name.startswith("pretraining/")]
    cells = itertools.product(("scene", "cube-single"), (0, 1), (5, 6))
    assert sorted(policies) == sorted(f"pretraining/{e}-play-v0/seed{s}" for e, s, _ in cells)
    assert len(set(names)) == 8 + 64
    assert names[0].startswith("pretraining/")


def test_critics_on_other_data_can_share_the_policy_of_the_whole_data(tmp_path):
    text = "common = ['gin/scene.gin', 'gin/presets/long-horizon.gin']\n"
    axis = "grid.Task.dataset = ['a.npz', 'b.npz']\n"
    sweeps = {"whole": "", "apart": axis, "shared": f"{axis}policy_data = 'Task.dataset=None'"}
    for name, more in sweeps.items():
        (tmp_path / name).write_text(text + more)
    (whole,), apart, shared = (planned(tmp_path / name, tmp_path) for name in sweeps)
    assert len({whole.policy, *(run.policy for run in apart)}) == 3
    assert [run.policy for run in shared] == [whole.policy] * 2
    assert [run.config for run in shared] == [run.config for run in apart]


def test_only_a_setting_that_no_run_has_gets_a_warning(tmp_path, capsys):
    agents = "--agent_file=gin/agents/fql.gin", "--agent_file=gin/agents/bc.gin"
    axes = "--grid=FlowPolicy.alpha=1,2", "--grid=FlowCritic.num_steps=1,2"
    assert command("sweep", f"--root_dir={tmp_path}", "--list", QUICKSTART, *agents, *axes) == 0
    (warning,) = capsys.readouterr().err.splitlines()
    assert "FlowCritic.num_steps has no effect" in warning


def test_datasets_name_their_tasks(tmp_path, capsys):
    names = listed(capsys, tmp_path, QUICKSTART, "--grid=Task.dataset=a/x.npz,b/y.npz")
    assert names == ["floq/Pendulum-v1-x/seed0", "floq/Pendulum-v1-y/seed0"]
    assert (
        len(set(listed(capsys, tmp_path, QUICKSTART, "--grid=Task.dataset=a/x.npz,b/x.npz"))) == 2
    )


def test_the_top_of_a_file_may_hold_only_what_is_shared(tmp_path):
    text = "tasks = ['gin/scene.gin']\n[[more]]\nagents.bc = 'gin/agents/bc.gin'"
    (tmp_path / "my.toml").write_text(text)
    assert [run.agent for run in planned(tmp_path / "my.toml", tmp_path)] == ["bc"]


def test_a_folder_in_use_or_with_other_settings_is_left_alone(tmp_path, capsys):
    (run,) = plan.plan([grid.Grid()], ["gin/quickstart.gin"], [], tmp_path)
    (run.folder / "checkpoints").mkdir(parents=True)
    (run.folder / "checkpoints/5.npz").touch()
    (run.folder / "config.gin").write_text(run.config)
    (run.folder / "run.json").write_text('{"format_version": 1, "data": {}}')
    args = "sweep", QUICKSTART, f"--root_dir={tmp_path}", "--seeds=1,0"
    assert command(*args, "--gin_param=FlowPolicy.alpha=3") == 2
    assert "FlowPolicy.alpha = 3.0, but it has 1.0" in capsys.readouterr().err
    with owning(tmp_path):
        assert command(*args) == 2
    assert "Another sweep is running" in capsys.readouterr().err
    assert not list(tmp_path.rglob("sweep.*"))


def test_only_picks_runs(tmp_path, capsys):
    args = "--sweep_file=gin/sweeps/finetune.toml", "--seeds=7", "--only=fql/cube-*"
    expected = ["fql/cube-single-task2/seed7", "fql/cube-double-task2/seed7"]
    assert listed(capsys, tmp_path, *args) == expected


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("A.b=1, 2", ["1", "2"]),
        ("A.b=(64,64),[8,8,8]", ["(64,64)", "[8,8,8]"]),
        ("A.b='a,(b',c", ["'a,(b'", "c"]),
        ("A.b=@FlowCritic(),None", ["@FlowCritic()", "None"]),
    ],
)
def test_an_axis_splits_at_its_outer_commas(text, values):
    assert grid.parse_axis(text) == ("A.b", values)


SWEEP = """\
seeds = [3]
tasks = [["gin/scene.gin", "FlowPolicy.alpha=1", "Agent.batch_size=1", "Agent.discount=0.1"]]
common = ["größe.gin", "Agent.batch_size=2", "Agent.discount=0.2"]
agents.sigma-0.5 = ["gin/ablations/steps-2.gin", "Agent.batch_size=3", "Agent.discount=0.3"]
[grid]
FlowPolicy.hidden = [[8, 8]]
"FlowPolicy.averaged" = [true]
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_sweep_file_and_the_order_of_its_settings(encoding, tmp_path):
    (tmp_path / "größe.gin").write_text("FlowCritic.num_steps = 9\nFlowCritic.members = 5\n")
    (tmp_path / "my.toml").write_text(SWEEP, encoding=encoding, newline="\r\n")
    (run,) = planned(tmp_path / "my.toml", tmp_path, ["Agent.discount=0.4"])
    assert run.agent == "sigma-0.5 FlowPolicy.hidden=[8, 8] FlowPolicy.averaged=True"
    run.register()
    agent = Config.parse([str(run.folder / "sweep.gin")]).agent
    assert (agent.policy.alpha, agent.batch_size, agent.discount, agent.seed) == (1, 3, 0.4, 3)
    assert (agent.critic.num_steps, agent.critic.members) == (2, 5)
    assert (agent.policy.hidden, agent.policy.averaged) == ((8, 8), True)


def test_any_name_gets_a_folder_of_its_own_inside_the_root(tmp_path):
    names = ["..", "../x", "a/b", "a\\b", "a*b", "-rf", "x" * 300, "x" * 301, "a\nb", "ü"]
    one = grid.Grid(tasks=["gin/quickstart.gin"], agents={name: [] for name in names})
    runs = plan.plan([one], [], [], tmp_path / "root")
    for run in runs:
        run.register()
    assert len(list(tmp_path.glob("root/*/Pendulum-v1/seed0/sweep.json"))) == len(names)


@pytest.mark.parametrize(
    ("name", "counts"),
    [
        (
            "offline",
            {
                "floq": 150,
                "fql": 150,
                "rebrac": 150,
                "bc": 150,
                "floq-best": 30,
                "fql-iqn": 30,
                "sorl": 120,
                "dsrl": 30,
            },
        ),
        ("finetune", {"floq": 30, "fql": 30}),
    ],
)
def test_the_papers_sweeps_follow_its_protocol(name, counts, tmp_path):
    runs = planned(f"gin/sweeps/{name}.toml", tmp_path)
    assert collections.Counter(run.agent for run in runs) == counts
    for run in runs:
        task = PaperTask.of(bindings.environment(run.bindings))
        assert str(task) == run.task in published.scores()
        assert not protocol.departures(run.bindings, task)
        assert bindings.total_steps(run.bindings) == (3e6 if name == "finetune" else 2e6)


@pytest.mark.parametrize("path", sorted(BUNDLED.glob("sweeps/*.toml")), ids=lambda path: path.stem)
def test_no_ready_made_sweep_repeats_a_run(path, tmp_path):
    configs = [run.config for run in planned(path, tmp_path)]
    assert len(set(configs)) == len(configs) > 0


@pytest.mark.parametrize(
    ("args", "message"),
    [
        ([], "no data to train on"),
        ([QUICKSTART, "--seeds=0-4"], "must look like --seeds=0,1,2"),
        ([QUICKSTART, "--seeds="], "must look like --seeds=0,1,2"),
        ([QUICKSTART, "--seeds=99999999999"], "Agent.seed"),
        ([QUICKSTART, "--grid=FlowCritic.num_steps"], "must look like --grid="),
        ([QUICKSTART, "--grid=FlowCritic.num_steps=4,0"], "FlowCritic.num_steps = 0"),
        ([QUICKSTART, "--grid=FlowCritic.num_step=4"], "Did you mean FlowCritic.num_steps?"),
        ([QUICKSTART, "--grid=Agent.discount=0.9", "--grid=Agent.discount=0.8"], "twice"),
        ([QUICKSTART, "--grid=Agent.seed=1,2"], "Use --seeds"),
        ([QUICKSTART, "--grid=Task.task_id=1"], "picks a task of OGBench"),
        ([QUICKSTART, "--only=fql/*"], "matches no run"),
        ([QUICKSTART, "--slurm", "--scheduler=x"], "brings its own workers"),
        ([QUICKSTART, "--sbatch=--time=1"], "need --slurm"),
        ([QUICKSTART, "--slurm", "--sbatch=gpu"], "must look like --sbatch="),
        ([QUICKSTART, "--cpus_per_run=0"], "cpus_per_run"),
        ([QUICKSTART, "--cpus_per_run=9999"], "this machine has"),
        (["--task_file=gin/scene.gin", "--task_file=gin/finetune/scene.gin"], "share the folder"),
        (["--sweep_file=gin/sweeps/ofline.toml"], "Did you mean gin/sweeps/offline.toml?"),
        (["--sweep_file=gin/scene.gin"], "pass it as --gin_file"),
        (["--sweep_file=x", "--agent_file=y"], "--only"),
    ],
)
def test_bad_flags(args, message, tmp_path, capsys):
    assert command("sweep", f"--root_dir={tmp_path / 'runs'}", *args) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "runs").exists()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("seed = [1]", "at seed: unknown key"),
        ("seeds = 3", "at seeds: Input should be a valid list"),
        ("seeds = [0.5]", "at seeds.0"),
        ("tasks = ['gin/sceen.gin']", "Did you mean gin/scene.gin?"),
        ("grid.Task.task_id = []", "at grid.Task.task_id"),
        ("[grid]\nseeds = [1, 2]", "seeds must come before"),
        ("[agents]\ntasks = ['gin/scene.gin']", "tasks must come before"),
        ("[more]\nseeds = [1]", "[[more]]"),
        ("agents.floq = ''", "at agents.floq.0"),
        ("policy_data = 'Agent.discount=0.9'", "must bind a setting of Task or OGBench"),
        ("tasks = [", "not valid TOML"),
    ],
)
def test_bad_sweep_files(text, message, tmp_path, capsys):
    (tmp_path / "my.toml").write_text(text)
    assert command("sweep", f"--root_dir={tmp_path}", f"--sweep_file={tmp_path}/my.toml") == 2
    assert message in capsys.readouterr().err
