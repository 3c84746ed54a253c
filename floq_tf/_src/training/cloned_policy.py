"""Where a run gets a policy that it does not train beside its critic: from another run."""

from typing import Any

from floq_tf._src.models.agent.pretraining import Pretraining
from floq_tf._src.training.agent import Agent
from floq_tf._src.training.config import Config
from floq_tf._src.training.folder import RunFolder
from floq_tf._src.training.schedule import Schedule
from floq_tf._src.training.warm_start import INTERFACE, Source, WarmStart
from floq_tf._src.utils import changes
from floq_tf._src.utils.errors import InputError

_OPTIMIZER = "batch_size", "learning_rate", "muon_rate", "muon_interval"


def pretraining_config(config: Config) -> Config:
    """The run that clones the policy of `config`. No setting of the critic's changes it."""
    agent, plan = config.agent, config.agent.pretraining
    assert plan is not None
    shared = [*INTERFACE, "seed", "image_shift", "keep_action_levels", "muon_scaled"]
    shared += ["precision", "tf32"]
    alone = Agent(
        critic=None,
        policy=agent.policy.copy(update_interval=1),
        decay_steps=plan.steps,
        **{name: getattr(agent, name) for name in shared},
        **{name: getattr(plan, name) for name in _OPTIMIZER},
    )
    schedule = Schedule(
        offline_steps=plan.steps,
        log_interval=config.schedule.log_interval,
        eval_interval=plan.steps,
        eval_episodes=0,
        checkpoint_interval=config.schedule.checkpoint_interval,
    )
    task = config.task.copy(sparse_rewards=False)
    return Config(alone, task, config.ogbench.copy(), schedule, config.replay.copy())


class ClonedPolicy(WarmStart):
    """A warm start of the policy alone, which then stays as it is."""

    FLAG, KEY = "policy_from", "policy"
    roles = ("policy",)

    def __init__(self, source: Source):
        super().__init__(source)
        if not self.agent.policy.is_cloned:
            raise InputError(
                f"{self._name} has a {type(self.agent.policy).__name__}, which was not only "
                "cloned. --policy_from takes a run with a ClonedFlowPolicy."
            )

    @classmethod
    def open(cls, source: Source, agent: Agent, folder: RunFolder) -> WarmStart | None:
        """It also makes `agent` say how the policy is built and was trained."""
        if agent.critic is None:
            raise InputError("--policy_from trains only a critic, and Agent.critic is None.")
        start = super().open(source, agent, folder)
        _adopt(agent, start.agent if start else Config.of_run(folder).agent)
        return start

    def describe(self) -> dict[str, Any]:
        """With `core_seconds`, what the policy cost, or None if that is unknown."""
        if self.folder and (inherited := self.folder.read_record().get(self.KEY)):
            return inherited
        rows = self.folder.read_metrics() if self.folder else []
        later = (row.get("time/core_seconds") for row in rows if row["step"] >= self.agent.step)
        return super().describe() | {"core_seconds": next(later, None)}


def _adopt(agent: Agent, source: Agent) -> None:
    for name, entry in source.policy.entries().items():
        if not changes.rule_of(entry):
            setattr(agent.policy, name.partition(".")[2], entry.value)
    trained_with = {name: getattr(source, name) for name in _OPTIMIZER}
    trained_with["learning_rate"], muon_rate = source.rates("policy")
    trained_with["muon_rate"] = muon_rate or None
    plan = source.pretraining or Pretraining(steps=source.step, **trained_with)
    agent.pretraining = plan.copy()
