"""estimates.json: how a run's checkpoints rank where there are no rollouts to rank them."""

import dataclasses
import json
import shlex
from collections.abc import Sequence
from typing import Any

from floq_tf._src.models.agent.settings import AgentSettings
from floq_tf._src.training.folder import RunFolder
from floq_tf._src.utils import changes, files
from floq_tf._src.utils.errors import InputError

FORMAT_VERSION = 1
MOST_OUTSIDE = 0.2  # Of the policy's actions, or of its states.


@dataclasses.dataclass(frozen=True)
class Estimate:
    """Values are discounted returns from the logged first states, in the log's reward units."""

    step: int
    value: float
    behavior_value: float
    difference_low: float  # A 95% interval of value - behavior_value.
    difference_high: float
    verdict: str  # 'better', 'worse' or 'cannot tell'.
    reason: str  # The verdict as a sentence.
    horizon: int | None  # The steps that both values cover. None: until the task ends.
    discount: float
    episodes: int
    action_distance: float
    actions_outside: float
    states_outside: float
    settled: bool
    estimator: str = "fqe"
    deterministic: bool = False
    incumbent: str | None = None
    model_error: float | None = None
    action_travel: list[float] | None = None
    logged_action_travel: list[float] | None = None
    evidence: list[str] | None = None  # The variation that counts. None: before version 0.4.
    step_test: dict[str, dict[str, float]] | None = None  # For each action that lacks excitation.
    linear: bool = False  # The model is the instruments' own, and `model_error` its band.
    breaches: dict[str, float] | None = None  # The share of steps beyond each of `Plant.limits`.
    logged_breaches: dict[str, float] | None = None
    within_limits: bool = True  # No more breaches than the incumbent's, and within `Plant.travel`.

    @property
    def is_better(self) -> bool:
        """Whether it gains, and keeps the plant's limits."""
        return self.verdict == "better" and self.within_limits

    @property
    def is_sound(self) -> bool:
        """Whether `value` can be trusted, even if it is too close to the behaviour's to call."""
        return self.settled and max(self.actions_outside, self.states_outside) <= MOST_OUTSIDE


def ranked(estimates: Sequence[Estimate]) -> list[Estimate]:
    """From the best on. A value that the logs do not support comes after all that they do."""
    return sorted(estimates, key=lambda one: (one.is_sound, one.value, one.step), reverse=True)


def write(folder: RunFolder, estimates: Sequence[Estimate], agent: AgentSettings) -> None:
    rows = list(map(dataclasses.asdict, ranked(estimates)))
    record = {"format_version": FORMAT_VERSION, "acting": _acting(agent), "estimates": rows}
    files.write_json(folder.estimates, record)


def read(folder: RunFolder, agent: AgentSettings) -> list[Estimate]:
    """From the best on. There are none if the agent has come to act otherwise since."""
    if not folder.estimates.exists():
        return []
    try:
        record = json.loads(files.read_text(folder.estimates))
        if record["format_version"] > FORMAT_VERSION:
            raise InputError(f"{folder.estimates} has a newer format. Upgrade floq_tf to open it.")
        is_current = record["acting"].items() <= _acting(agent).items()
        return [Estimate(**row) for row in record["estimates"] if is_current]
    except (json.JSONDecodeError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{folder.estimates} is damaged ({error!r}). Delete it.") from None


def verdict(folder: RunFolder, agent: AgentSettings, step: int) -> dict[str, Any] | None:
    """What the exports of this step carry. Earlier releases did not check a log's excitation."""
    found = [x for x in read(folder, agent) if x.step == step and x.evidence is not None]
    return dataclasses.asdict(found[0]) if found else None


def command(folder: RunFolder) -> str:
    return f"python -m floq_tf.evaluate --root_dir={shlex.quote(str(folder.root))} --offline"


def _acting(agent: AgentSettings) -> dict[str, Any]:
    entries = agent.entries().items()
    return {name: entry.text for name, entry in entries if changes.SCORING in entry.marks}
