"""Scores a run or an exported policy over seeded episodes, with 95% confidence intervals.

    python -m floq_tf.evaluate --root_dir=runs/quickstart/seed0 --video=swing.gif
    python -m floq_tf.evaluate --policy_dir=runs/quickstart/seed0/export/policy
    python -m floq_tf.evaluate --root_dir=runs/quickstart/seed0 \\
        --num_candidates=1,4,16 --num_steps=1,4 --plot=best_of_n.png

Without a simulator, --offline estimates from the logs whether the policy is better than they are.

    python -m floq_tf.evaluate --root_dir=runs/plant --offline --step=all

docs/runs.md and docs/control.md say more.
"""

import contextlib
import dataclasses
import sys
from pathlib import Path
from typing import Any, NamedTuple

from absl import flags

from floq_tf._src.utils import cli, files, user_code
from floq_tf._src.utils.actor import Actor
from floq_tf._src.utils.errors import InputError, RunError
from floq_tf._src.utils.observations import History

__all__: list[str] = []

_OPTIONS = flags.FlagValues()
_ROOT_DIR = flags.DEFINE_string("root_dir", None, "A run folder.", _OPTIONS)
_POLICY_DIR = flags.DEFINE_string("policy_dir", None, "An exported policy, instead.", _OPTIONS)
_STEP, _best_of_n = cli.define_checkpoint_flags(_OPTIONS)
_ENV_NAME = flags.DEFINE_string("env_name", None, "By default, the one of training.", _OPTIONS)
_EPISODES = flags.DEFINE_integer("episodes", 50, "How many to play.", 1, None, _OPTIONS)
_SEED = flags.DEFINE_integer(
    "seed", None, "The run's own repeats the episodes that chose its best step.", 0, None, _OPTIONS
)
_WORKERS = flags.DEFINE_integer("workers", None, "Simulator processes.", 1, None, _OPTIONS)
_CANDIDATES = flags.DEFINE_list("num_candidates", None, "Best-of-N counts: 1,4,16.", _OPTIONS)
_NUM_STEPS = flags.DEFINE_list("num_steps", None, "Steps of the ranking critic: 1,8.", _OPTIONS)
_VIDEO = flags.DEFINE_string("video", None, "A .gif or .mp4 of the first episode.", _OPTIONS)
_PLOT = flags.DEFINE_string("plot", None, "A .png of score against latency, or step.", _OPTIONS)
_JSON = flags.DEFINE_string("json", None, "A file for the table's numbers.", _OPTIONS)
_FIXED = flags.DEFINE_bool("deterministic", False, "Act with fixed noise.", _OPTIONS)
_OFFLINE = flags.DEFINE_bool("offline", False, "Estimate from logs. --step may be all.", _OPTIONS)
_DATASET = flags.DEFINE_multi_string("dataset", [], "Other logs than the run's", _OPTIONS)
_UPDATES = flags.DEFINE_integer("updates", None, "Of each of FQE's fits.", 10, None, _OPTIONS)
_ESTIMATOR = flags.DEFINE_enum(
    "estimator", "auto", ["auto", "model", "fqe"], "How to estimate.", _OPTIONS
)
_PARAMS = flags.DEFINE_multi_string(
    "gin_param", [], "With --offline: binds Task.test_moves, or a setting of Plant", _OPTIONS
)
_INCUMBENT = flags.DEFINE_string("incumbent", None, "Rows to compare with: mode=='AUTO'.", _OPTIONS)

_UNSEEN_SEED = 1_000_000  # On training's own episodes, the best step would keep its luck.


class _Scored(NamedTuple):
    choices: list[tuple[dict[str, Any], Actor]]
    env_name: str | None
    sparse_rewards: bool
    sizes: tuple[int, int]  # Of an observation and an action.
    view: tuple  # The arguments of `Env.seen_as`.
    reference_returns: list[float] | None = None


def _main() -> None:
    _check_flags()
    json_file, plot_file, video_file = (files.output_file(f.value) for f in (_JSON, _PLOT, _VIDEO))
    cli.start_tensorflow()
    with user_code.named_by(str(_ROOT_DIR.value or _POLICY_DIR.value)):
        if _OFFLINE.value:
            _estimate(json_file, plot_file)
        else:
            _play(json_file, plot_file, video_file)


def _estimate(json_file: Path | None, plot_file: Path | None) -> None:
    from floq_tf._src.control import display, run_estimates
    from floq_tf._src.training.folder import RunFolder

    folder, step = RunFolder(str(_ROOT_DIR.value)), _STEP.value
    acting = _best_of_n() | {f.name: f.value[0] for f in (_CANDIDATES, _NUM_STEPS) if f.value}
    config = run_estimates.declared(folder, _PARAMS.value)
    config.task.incumbent = _INCUMBENT.value or config.task.incumbent
    found, pictures = run_estimates.estimate_run(
        folder, config, step, _DATASET.value, acting, _FIXED.value,
        kind=_ESTIMATOR.value, updates=_UPDATES.value, seed=_SEED.value or 0,
    )  # fmt: skip
    print(display.text(found, folder.read_spec()))
    if json_file:
        files.write_json(json_file, list(map(dataclasses.asdict, found)))
    if plot_file or step == "all":
        files.write_bytes(
            plot_file := plot_file or folder.root / "estimates.png", display.plot(found)
        )
        print(f"Drawn in {plot_file}")
    for name, picture in pictures.items():
        try:
            files.write_bytes(folder.root / name, picture)
            print(f"The model's {Path(name).stem} are drawn in {folder.root / name}")
        except RunError as error:  # Someone else's run may be read-only.
            print(error, file=sys.stderr)


def _play(json_file: Path | None, plot_file: Path | None, video_file: Path | None) -> None:
    from floq_tf._src.envs import video
    from floq_tf._src.envs.evaluation import Evaluator
    from floq_tf._src.envs.make import make_env
    from floq_tf._src.training import scoring

    choices, trained_on, sparse_rewards, sizes, view, reference = (
        _from_run(_ROOT_DIR.value) if _ROOT_DIR.value else _from_export(str(_POLICY_DIR.value))
    )
    if not (env_name := _ENV_NAME.value or trained_on):
        raise InputError(
            "This agent was trained without an environment's id. Pass --env_name, or --offline "
            "for an estimate from the logs."
        )
    with user_code.named_by(None) if _ENV_NAME.value else contextlib.nullcontext():
        env = make_env(env_name)
    results, played, seed = [], [], _UNSEEN_SEED if _SEED.value is None else _SEED.value
    with env, contextlib.closing(Evaluator(env, env_name, _WORKERS.value)) as evaluator:
        env.seen_as(*view).check_fit(sizes[0], sizes[1], view[0])
        env.sparse_rewards = sparse_rewards
        for settings, actor in choices:
            played = evaluator.run(actor, _EPISODES.value, seed)
            latency = {"latency_ms": scoring.latency_ms(actor, played[0])}
            results.append(settings | scoring.score(played, reference) | latency)

    task = env_name + " with sparse rewards" * sparse_rewards
    print(f"{task}, {_EPISODES.value} episodes, seed {seed}, 95% intervals")
    print(scoring.table(results))
    if json_file:
        files.write_json(json_file, results)
    if plot_file:
        files.write_bytes(plot_file, scoring.plot_against_latency(results))
    if video_file:
        files.write_bytes(video_file, video.record(env_name, played[:1], video_file.suffix.lower()))


def _check_flags() -> None:
    if bool(_ROOT_DIR.value) == bool(_POLICY_DIR.value):
        raise InputError("Pass either --root_dir or --policy_dir.")
    if _POLICY_DIR.value and (
        _CANDIDATES.value or _NUM_STEPS.value or _best_of_n() or _STEP.present
    ):
        raise InputError("--step and the best-of-N flags need a run: pass --root_dir.")
    rollouts: list[flags.FlagHolder] = [_POLICY_DIR, _ENV_NAME, _EPISODES, _WORKERS, _VIDEO]
    for other in (
        rollouts if _OFFLINE.value else (_DATASET, _UPDATES, _ESTIMATOR, _INCUMBENT, _PARAMS)
    ):
        if other.present:
            raise InputError(
                f"--{other.name} {'does not go' if _OFFLINE.value else 'goes only'} with --offline."
            )
    if _STEP.value == "all" and not _OFFLINE.value:
        raise InputError("--step=all goes only with --offline.")
    if _OFFLINE.value and max(len(_CANDIDATES.value or ()), len(_NUM_STEPS.value or ())) > 1:
        raise InputError("--offline takes one value each of --num_candidates and --num_steps.")
    for flag, suffixes in ((_VIDEO, (".gif", ".mp4")), (_PLOT, (".png",))):
        if flag.value and not flag.value.lower().endswith(suffixes):
            raise InputError(f"--{flag.name} must end in {' or '.join(suffixes)}.")


def _from_run(root_dir: str) -> _Scored:
    from floq_tf._src.training.folder import RunFolder
    from floq_tf._src.training.storage import load_with

    agent = load_with(root_dir, _STEP.value, **_best_of_n())
    RunFolder(root_dir).warn_of_other_simulators()
    model, own, variants = agent.model, agent.best_of_n, {}
    counts: Any = _CANDIDATES.value or [own.num_candidates]  # BestOfN reads and checks the text.
    step_counts: Any = _NUM_STEPS.value or [own.num_steps]
    for count in counts:
        for steps in step_counts:
            variant = own.copy(num_candidates=count, num_steps=steps)
            agent.copy(best_of_n=variant)  # Checks that this agent can do it.
            variants[variant.num_candidates, variant.steps_used(model.critic)] = variant
    cli.check_risk(_best_of_n(), max(count for count, _ in variants))
    choices = [
        (
            {"num_candidates": count, "num_steps": steps},
            dataclasses.replace(model.inference, best_of_n=variant).actor(False, _FIXED.value),
        )
        for (count, steps), variant in variants.items()
    ]
    spec = model.spec
    view = spec.observation_layout, spec.camera_layout, model.stacking
    sizes = spec.observation_size, spec.action_size
    return _Scored(choices, spec.env_name, spec.sparse_rewards, sizes, view, spec.reference_returns)


def _from_export(folder: str) -> _Scored:
    from floq_tf._src.serving.exported_policy import load_policy

    actor, about = load_policy(files.expand(folder), _FIXED.value)
    layout = about["observation_keys"] and list(about["observation_keys"].items())
    cameras = [(image["key"], image["frame_shape"]) for image in about.get("images", {}).values()]
    history = History(
        about.get("history", 1), about.get("frame_stack", 1), tuple(about.get("first_actions", ()))
    )
    width = about["observation_shape"][0] // history.vector - len(history.first_actions)
    sizes, view = (width, about["action_shape"][-1]), (layout, cameras, history)
    return _Scored([({}, actor)], about["task"], about.get("sparse_rewards", False), sizes, view)


if __name__ == "__main__":
    sys.exit(cli.run(_main, __doc__, _OPTIONS, sys.argv[1:]))
