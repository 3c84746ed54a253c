"""A new run that starts from the weights of another."""

import dataclasses
import hashlib
import logging
from collections.abc import Collection
from typing import Any

import numpy as np

from floq_tf._src.models.model import Model
from floq_tf._src.training import storage
from floq_tf._src.training.agent import Agent
from floq_tf._src.training.folder import RunFolder
from floq_tf._src.utils import files
from floq_tf._src.utils.errors import InputError
from floq_tf._src.utils.spec import Spec

# The agent's settings that decide what the networks' inputs and outputs mean.
INTERFACE = (
    "chunk_length", "normalize_observations", "frame_stack", "encoder", "history",
    "max_action_change", "fourier_columns",
)  # fmt: skip
log = logging.getLogger(__name__)

Source = files.PathLike | Agent
"""A run folder for its newest checkpoint, one of its checkpoint files, or a trained agent."""


class WarmStart:
    """The weights of a source. The new run's optimisers and step start afresh."""

    FLAG, KEY = "init_from", "init_from"  # On the command line, and in run.json.
    roles: Collection[str] = "critic", "policy"

    def __init__(self, source: Source):
        self.folder, step = locate(source)
        self.agent = source if isinstance(source, Agent) else storage.load(self._name, step)
        model = self.agent.model
        self._weights = {
            role: {name: weight.numpy() for name, weight in model.weights_of(role).items()}
            for role in model.modules
            if role in self.roles
        }

    @classmethod
    def open(cls, source: Source, agent: Agent, folder: RunFolder) -> "WarmStart | None":
        """For the run of `agent` in `folder`. None if that has begun, with these weights."""
        if not folder.has_begun():
            if agent.step:
                raise InputError(f"{cls.FLAG} needs a new Agent: this one is trained.")
            (start := cls(source)).check(agent)
            return start
        own, (origin, step) = folder.read_record().get(cls.KEY), locate(source)
        # A run is whole without its source, which may be gone, or have trained on.
        if own and origin and step == "latest" and own["run"] == str(origin.root.resolve()):
            source = origin.checkpoints / f"{own['step']}.npz"
        is_gone = not (isinstance(source, Agent) or files.expand(source).exists())
        if not own or not (is_gone or cls(source).describe()["fingerprint"] == own["fingerprint"]):
            raise InputError(
                f"The run in {folder.root} began with other weights than --{cls.FLAG} names. "
                f"Continue it with its own config.gin and no --{cls.FLAG}, or use another "
                "--root_dir."
            )
        return None

    @property
    def spec(self) -> Spec:
        return self.agent.model.spec

    def describe(self) -> dict[str, Any]:
        """As run.json records it."""
        arrays = [array for own in self._weights.values() for array in own.values()]
        return {
            "run": self.folder and str(self.folder.root.resolve()),
            "step": self.agent.step,
            "fingerprint": hashlib.sha256(b"".join(map(np.ndarray.tobytes, arrays))).hexdigest(),
        }

    def check(self, agent: Agent) -> None:
        theirs, ours = self.agent.entries(), agent.entries()
        names = [f"Agent.{name}" for name in INTERFACE]
        names += list(self.agent.encoder.entries()) if self.agent.encoder else []
        if not any(self._takes(agent, role) for role in self._weights):
            names += [f"Agent.{role}" for role in self._weights]
        if differing := [
            f"  {name} = {ours[name].text}, but it has {theirs[name].text}"
            for name in names
            if name in ours and ours[name].text != theirs[name].text
        ]:
            raise self._misfit("\n".join(differing))

    def spec_for(self, spec: Spec, agent: Agent) -> Spec:
        """The source's units for observations and actions, with the task of `spec`."""
        if self._takes(agent, "critic"):  # Its Q keeps its meaning if the range stays as it is.
            spec = spec.holding_rewards(self.spec.reward_min, self.spec.reward_max)
        of_task = (
            "reward_min", "reward_max", "sparse_rewards", "env_name", "reference_returns",
            "action_levels",
        )  # fmt: skip
        return dataclasses.replace(self.spec, **{name: getattr(spec, name) for name in of_task})

    def copy_into(self, model: Model) -> None:
        """A network that the source lacks stays as it was initialised."""
        roles = [role for role in self._weights if self._takes(model.settings, role)]
        offered = {name: x for role in roles for name, x in self._weights[role].items()}
        try:
            fresh = model.start_from(offered)
        except InputError as error:
            raise self._misfit(f"  {error.message}") from None
        model.progress.online_episodes = self.agent.model.progress.online_episodes
        if fresh and "critic" in self.roles:
            log.warning("%s has no weights for %s, which start anew.", self._name, ", ".join(fresh))

    @property
    def _name(self) -> str:
        return str(self.folder.root) if self.folder else "the agent to start from"

    def _takes(self, agent: Any, role: str) -> bool:
        """Whether the two parts are of one kind. One may be of a subclass."""
        theirs, ours = getattr(self.agent, role), getattr(agent, role)
        is_related = isinstance(ours, type(theirs)) or isinstance(theirs, type(ours))
        return role in self._weights and is_related

    def _misfit(self, details: str) -> InputError:
        return InputError(
            f"These settings do not fit the weights of {self._name}:\n{details}\n"
            "Use its values, for instance by passing the gin files of that run."
        )


def binding(origins: dict[str, Any]) -> str:
    """The line with which a run's config.gin repeats its warm start, from run.json's record."""
    if not (origin := origins.get(WarmStart.KEY)):
        return ""
    source = f"{origin['run']}/checkpoints/{origin['step']}.npz" if origin["run"] else "an Agent"
    return f"\nTrainingLoop.init_from = {source!r}\n"


def locate(source: Source) -> tuple[RunFolder | None, Any]:
    """The source's folder and step, as `load` takes them."""
    if isinstance(source, Agent):
        return None, source.step
    if (path := files.expand(source)).suffix == ".npz" and path.parent.name == "checkpoints":
        return RunFolder(path.parent.parent), path.stem
    return RunFolder(path), "latest"
