"""Trains the candidates of tuning: plain cloning, and then one alpha after another."""

import copy
import logging
import shutil
from collections.abc import Sequence

import numpy as np

from floq_tf._src.control import estimator, model_data
from floq_tf._src.control.choice import Candidate, surest
from floq_tf._src.control.dynamics import Dynamics
from floq_tf._src.control.estimate import Estimator
from floq_tf._src.control.model_estimator import ModelEstimator
from floq_tf._src.control.prices import Prices
from floq_tf._src.data.tasks.task import Data
from floq_tf._src.envs.make import Env
from floq_tf._src.training import launch, storage
from floq_tf._src.training.agent import Agent
from floq_tf._src.training.checkpoints import Diverged
from floq_tf._src.training.config import Config
from floq_tf._src.training.folder import Row, RunFolder
from floq_tf._src.utils import seeds
from floq_tf._src.utils.errors import InputError

log = logging.getLogger(__name__)

SETTLED = 0.02  # Q stands still if it moves by less than this share of its range.
MOST_EXTRA_ROUNDS = 4  # Over all alphas.
MOST_RETRIES = 3  # Of the last alpha, at higher prices for the limits that it breaks.
PATIENCE = 2  # After so many alphas below the best supported one, smaller ones are not tried.
_ROWS = 8  # Of metrics in a round.
_CLONING = (
    "Agent.critic=None", "Agent.policy=@GaussianPolicy()", "Agent.backup='policy'",
    "Agent.pretraining=None", "BestOfN.num_candidates=1", "BestOfN.proposal='one_step'",
)  # fmt: skip
_Trained = tuple[RunFolder, Agent]


def has_settled(rounds: Sequence[Sequence[Row]], value_range: tuple[float, float]) -> bool:
    """Whether Q stood still over the last quarter of the last round, or since the round before."""
    quarters = [np.array_split([row["critic/q"] for row in rows], 4) for rows in rounds]
    earlier = [quarters[-1][-2], *(own[-1] for own in quarters[-2:-1])]
    moves = [abs(quarters[-1][-1].mean() - q.mean()) for q in earlier]
    return bool(min(moves) < SETTLED * np.ptp(value_range))


class Search:
    """Each alpha starts from the weights of the one before, so the critic keeps what it learned.

    Where a learned model predicts well, it also trains on that policy's episodes in such a model.
    """

    def __init__(self, gin_files: Sequence[str], bindings: Sequence[str], folder: RunFolder):
        self._files, self._bindings, self._folder = gin_files, bindings, folder
        self.data: Data | None = None
        self._simulator: Dynamics | None = None
        self._prices: Prices | None = None
        self._spare_rounds = MOST_EXTRA_ROUNDS
        config = self.config()
        self._policy = type(config.agent.policy).__name__
        if not hasattr(config.agent.policy, "alpha"):
            raise InputError(f"Tuning tries values of alpha, and a {self._policy} has none.")
        if config.schedule.online_steps or config.schedule.offline_steps < _ROWS:
            raise InputError(f"Tuning takes {_ROWS} or more offline steps, and no online ones.")

    def config(self, *more: str) -> Config:
        config = Config.parse(self._files, [*self._bindings, *more], warn=False)
        config.schedule.log_interval = max(config.schedule.offline_steps // _ROWS, 1)
        if config.plant.travel:  # To save travel, a policy must see where its actuators stand.
            config.agent.history = max(config.agent.history, 2)
        return config

    def run(self, alphas: Sequence[float]) -> tuple[list[Candidate], Estimator]:
        """Plain cloning comes first."""
        rough = folder, agent = self._train("rough-cloning", _CLONING)
        assert self.data is not None
        fitted = estimator.fit(
            self.data.parts, agent.model, seed=agent.seed, plant=self.config().plant
        )
        folder, agent = self._train("cloning", [*_CLONING, *_annealing(agent)], rough)
        candidates = [Candidate(folder, agent, fitted.estimate(agent.model, deterministic=True))]
        if not fitted.can_show_a_gain:
            return candidates, fitted
        self._prices = Prices(fitted.logs, bool(agent.model.stacking.first_actions))
        if isinstance(fitted, ModelEstimator) and len(alphas) > 1:
            # An ensemble of its own: a policy must not be judged by the errors that it has learned.
            seed = seeds.derive(agent.seed, "training model")
            self._simulator = Dynamics(fitted.logs, seed, agent.history, fitted.dynamics.is_linear)
        source = None
        queue = [(f"alpha-{alpha:g}", alpha) for alpha in alphas]
        retries = iter(range(2, 2 + MOST_RETRIES))
        while queue:
            name, alpha = queue.pop(0)
            try:
                source = folder, agent = self._train_until_settled(name, alpha, source)
            except Diverged as error:  # Smaller alphas would, too.
                log.warning("%s: %s", name, error)
                break
            candidates.append(Candidate(folder, agent, found := fitted.estimate(agent.model, True)))
            log.info("%s: %s", folder.root.name, found.reason)
            if self._simulator and len(candidates) > 2 and self._prices.raise_for(found):
                if not queue and (retry := next(retries, None)):
                    queue.append((f"alpha-{alpha:g}-try-{retry}", alpha))
                continue
            if surest(candidates) not in [None, candidates[0], *candidates[-PATIENCE:]]:
                break
        return candidates, fitted

    def _train_until_settled(self, name: str, alpha: float, source: _Trained | None) -> _Trained:
        """One round, and as many of the spare ones as Q needs to stand still."""
        rounds: list[list[Row]] = []
        while True:
            own = f"{name}-round-{len(rounds) + 1}" if rounds else name
            source = folder, agent = self._train(own, [f"{self._policy}.alpha={alpha}"], source)
            rounds.append(folder.read_metrics())
            if has_settled(rounds, agent.model.problem.value_range()):
                return source
            if not self._spare_rounds:
                log.warning("The critic has not settled: raise Schedule.offline_steps.")
                return source
            self._spare_rounds -= 1

    def _train(
        self, name: str, bindings: Sequence[str], source: _Trained | None = None
    ) -> _Trained:
        config, folder = self.config(*bindings), RunFolder(self._folder.candidates / name)
        self._folder.check_in_place()
        if source and self._simulator and folder.root.exists():
            # Another processor would round its episodes differently, so it could not resume.
            if config.schedule.offline_steps in (row["step"] for row in folder.read_metrics()):
                return folder, storage.load(folder.root)
            shutil.rmtree(folder.root)

        def load_data(env: Env | None, earlier: dict | None) -> Data:
            if self.data is None:
                config.task.check_source()
                self.data = config.task.load(env, config.ogbench, earlier)
                if self.data.training.cameras:
                    raise InputError("Tuning needs an estimate, and those take no images.")
            training, origin = self.data.training, self.data.source
            if source and self._simulator:
                seed = seeds.derive(config.agent.seed, name)
                training = model_data.added(
                    training, self._simulator, source[1].model, seed, self._prices
                )
                origin = origin | {"log_fingerprint": self.data.fingerprints[0]}
                origin["model_transitions"] = len(training) - len(self.data.training)
                log.info(
                    "Added %s transitions from rollouts in a learned model.",
                    f"{origin['model_transitions']:,}",
                )
            # Training takes the copies' arrays away.
            return Data(copy.copy(training), copy.copy(self.data.validation), origin)

        start = source[0].root if source else None
        launch.train(config, folder, load_data=load_data, export=False, init_from=start)
        return folder, config.agent


def _annealing(agent: Agent) -> list[str]:
    """A short round at a hundredth of the rate, which takes the noise out of the weights.

    A controller may use a thousandth of an action's range, and that noise would then be its size.
    """
    steps = max(agent.step * 3 // 10, 1)
    return [
        f"Schedule.offline_steps={steps}", f"Agent.decay_steps={steps}",
        f"Agent.batch_size={4 * agent.batch_size}", "Agent.policy_muon_rate=0",
        f"Agent.policy_learning_rate={agent.rates('policy')[0] / 100}",
    ]  # fmt: skip
