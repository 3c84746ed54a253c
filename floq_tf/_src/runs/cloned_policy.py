"""Where a run gets a policy that it does not train beside its critic: from another run."""

import dataclasses
import hashlib
from typing import Any

import numpy as np

from floq_tf._src.agents.agent import Agent
from floq_tf._src.agents.model import Model
from floq_tf._src.agents.pretraining import Pretraining
from floq_tf._src.base import changes
from floq_tf._src.base.errors import InputError
from floq_tf._src.base.spec import Spec
from floq_tf._src.runs import storage
from floq_tf._src.runs.checkpoints import Checkpoints
from floq_tf._src.runs.config import Config
from floq_tf._src.runs.folder import RunFolder
from floq_tf._src.runs.schedule import Schedule

# The agent's settings that decide what the policy's inputs and outputs mean.
_INTERFACE = "chunk_length", "normalize_observations", "frame_stack", "encoder"
_OPTIMIZER = "batch_size", "learning_rate", "muon_rate", "muon_interval"


def pretraining_config(config: Config) -> Config:
    """The run that clones the policy of `config`. No setting of the critic's changes it."""
    agent, plan = config.agent, config.agent.pretraining
    assert plan is not None
    shared = *_INTERFACE, "seed", "image_shift", "precision", "tf32"
    alone = Agent(
        critic=None,
        policy=agent.policy,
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


class ClonedPolicy:
    """The policy in the newest checkpoint of a run."""

    def __init__(self, folder: RunFolder):
        self._folder, self._record = folder, folder.read_record()
        self._agent = storage.load(folder.root)
        if not self._agent.policy.is_cloned:
            raise InputError(
                f"{folder.root} has a {type(self._agent.policy).__name__}, which was not only "
                "cloned. --policy_from takes a run with a ClonedFlowPolicy."
            )
        self._weights = {k: v.numpy() for k, v in self._agent.model.policy_variables().items()}

    def describe(self) -> dict[str, Any]:
        """As run.json records it. `core_seconds` is what the policy cost, or None if unknown."""
        if inherited := self._record.get("policy"):
            return inherited
        rows = [row for row in self._folder.read_metrics() if row["step"] >= self._agent.step]
        digest = hashlib.sha256(b"".join(map(np.ndarray.tobytes, self._weights.values())))
        return {
            "run": str(self._folder.root.resolve()),
            "step": self._agent.step,
            "core_seconds": rows[0].get("time/core_seconds") if rows else None,
            "fingerprint": digest.hexdigest(),
        }

    def adopt_settings(self, agent: Agent) -> None:
        """Makes `agent` say how this policy is built and was trained. Its way of acting stays."""
        source = self._agent
        theirs, ours = source.entries(), agent.entries()
        names = [f"Agent.{name}" for name in _INTERFACE]
        names += list(source.encoder.entries()) if source.encoder else []
        if differing := [
            f"  {name} = {ours[name].text}, but it has {theirs[name].text}"
            for name in ["Agent.policy", *names]
            if name in ours and ours[name].text != theirs[name].text
        ]:
            heading = f"These settings do not fit the policy of {self._folder.root}:"
            advice = "Use its values, for instance by passing the gin files of that run."
            raise InputError("\n".join([heading, *differing, advice]))
        _adopt(agent, source)

    def spec_for(self, spec: Spec) -> Spec:
        """The policy's units for observations and actions, with the rewards of `spec`."""
        of_task = "reward_min", "reward_max", "sparse_rewards", "env_name"
        return dataclasses.replace(self.spec, **{name: getattr(spec, name) for name in of_task})

    @property
    def spec(self) -> Spec:
        return self._agent.model.spec

    def copy_into(self, model: Model) -> None:
        for name, variable in model.policy_variables().items():
            variable.assign(self._weights[name])


def take(source: RunFolder, agent: Agent, folder: RunFolder) -> ClonedPolicy | None:
    """For --policy_from. None if the run in `folder` has that policy already."""
    if agent.critic is None:
        raise InputError("--policy_from trains only a critic, and Agent.critic is None.")
    if not Checkpoints(folder.checkpoints).steps():
        if agent.step:
            raise InputError("policy_from needs a new Agent: this one has a trained policy.")
        (policy := ClonedPolicy(source)).adopt_settings(agent)
        return policy
    own = folder.read_record().get("policy", {}).get("fingerprint")
    # A run is whole without its source, which may be gone.
    if not own or (
        source.record.exists() and ClonedPolicy(source).describe()["fingerprint"] != own
    ):
        raise InputError(
            f"The run in {folder.root} has another policy than {source.root} has now. Continue it "
            "with its own config.gin and no --policy_from, or use another --root_dir."
        )
    _adopt(agent, Config.of_run(folder).agent)
    return None


def _adopt(agent: Agent, source: Agent) -> None:
    for name, entry in source.policy.entries().items():
        if not changes.rule_of(entry):
            setattr(agent.policy, name.partition(".")[2], entry.value)
    trained_with = {name: getattr(source, name) for name in _OPTIMIZER}
    plan = source.pretraining or Pretraining(steps=source.step, **trained_with)
    agent.pretraining = plan.copy()
