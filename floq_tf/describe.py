"""Shows what is understood of a log before anything trains on it, and suggests a command.

    python -m floq_tf.describe --dataset=logs.csv
    python -m floq_tf.describe --dataset=logs.csv --gin_param="Task.columns={'observations': \\
        ['temp_*', 'flow'], 'actions': 'valve', 'rewards': 'profit', 'time': 'logged_at'}"

docs/own-data.md says what to do next, and docs/log-formats.md has the formats and the rules.
"""

import shlex
import sys

from absl import flags

from floq_tf._src.utils import cli, files, hardware
from floq_tf._src.utils.errors import InputError

__all__: list[str] = []

_OPTIONS = flags.FlagValues()
_DATASET = flags.DEFINE_multi_string(
    "dataset", [], "A file, folder, pattern or Minari id: short for Task.dataset", _OPTIONS
)
_FILES, _PARAMS = cli.define_gin_flags(_OPTIONS)
_PLOT = flags.DEFINE_string("plot", "describe.png", "The picture. Empty for none.", _OPTIONS)

_REASONS = {
    "Agent.history": "The last {} steps predict this log better than one step does.",
    "Agent.max_action_change": "Actions seem to have rate limits, which the agent should keep.",
}
_REWARD_ADVICE = """
{}. Name its column as 'rewards' in Task.columns, or write a function of the columns:

    def reward(row, next_row):  # In rewards.py. Each column is an array.
        return -abs(next_row["temperature"] - row["set_point"])

and add --gin_param=Task.reward=rewards.py:reward. To imitate the log, train gin/agents/bc.gin."""


def _main() -> None:
    if _PLOT.value and not _PLOT.value.lower().endswith(".png"):
        raise InputError("--plot must end in .png.")
    plot = files.output_file(_PLOT.value)
    cli.start_tensorflow()
    from floq_tf._src.control import log_summary, suggestion
    from floq_tf._src.data.tasks import inspection
    from floq_tf._src.training.config import Config

    own = list(_PARAMS.value)
    if names := _DATASET.value:
        own.insert(0, f"Task.dataset={names if len(names) > 1 else names[0]!r}")
    config = Config.parse(_FILES.value, own)
    task = config.task
    if not task.dataset:
        raise InputError("Name a log with --dataset.")
    data = task.read_logs(needs_rewards=False)
    has_rewards = bool(task.reward) or "rewards" in data.report.roles
    spec = inspection.inspect([data], None, None, task.action_low, task.action_high)
    print(log_summary.text(data, spec, has_rewards))
    if plot:
        files.write_bytes(plot, log_summary.plot(data, spec, has_rewards))
        print(f"\nHistograms of the log are drawn in {plot}")
    if not data.rewards.any():
        reason = (
            "Every reward is 0, so there is nothing to learn" if has_rewards else "It has no reward"
        )
        print(_REWARD_ADVICE.format(reason))
        return

    is_plant = not (data.env_name or data.reference_returns)
    if is_plant and not (data.cameras or task.env_name or config.plant.unconfounded):
        print(log_summary.plant(data, spec, config.plant))
    shared = suggestion.shared(data, is_plant)
    for name, why in _REASONS.items():
        if name in shared:
            print(why.format(shared[name]))
    advise = suggestion.for_training if is_plant else suggestion.for_simulator
    preset, bindings = advise(data, on_gpu=bool(hardware.gpus()))
    print("\nTo train one agent, where a larger FlowPolicy.alpha stays nearer the log:\n")
    print(_command("train", preset, shared | bindings, own))
    if is_plant and not (data.cameras or task.env_name):
        print("\nTo try several alphas, and keep the best policy that the log supports:\n")
        preset, bindings = suggestion.for_tuning(data)
        print(_command("tune", preset, shared | bindings, own))


def _command(name: str, preset: str, suggested: dict[str, object], own: list[str]) -> str:
    """A history or a limit that the user's own files or bindings set stands."""
    from floq_tf._src.training.config import Config

    usual, given = Config.parse([]).bindings(), Config.parse(_FILES.value).bindings()
    ours = [
        f"{key}={value}"
        for key, value in suggested.items()
        if key not in _REASONS or given[key] == usual[key]
    ]
    words = [f"--gin_file={shlex.quote(file)}" for file in (*_FILES.value, preset)]
    words += [f"--gin_param={_quoted(binding)}" for binding in (*ours, *own)]
    return " ".join([f"python -m floq_tf.{name}", *words])


def _quoted(binding: str) -> str:
    """For a shell, and readable if it holds Python's quotes."""
    is_safe = "'" in binding and not set(binding) & set('"$`\\!')
    return f'"{binding}"' if is_safe else shlex.quote(binding)


if __name__ == "__main__":
    sys.exit(cli.run(_main, __doc__, _OPTIONS, sys.argv[1:]))
