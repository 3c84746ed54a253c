"""Chooses a policy for a log by its estimate: among plain cloning and a few alphas."""

import contextlib
import copy
import dataclasses
import json
import logging
import shutil
import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from floq_tf._src.control import display, estimator, model_data, responses
from floq_tf._src.control.dynamics import Dynamics
from floq_tf._src.control.estimate import Estimator
from floq_tf._src.control.logs import FEWEST_SEGMENTS
from floq_tf._src.control.model_estimator import ModelEstimator
from floq_tf._src.control.prices import Prices
from floq_tf._src.data.tasks.task import Data
from floq_tf._src.envs.make import Env, make_env
from floq_tf._src.serving.export import export_models
from floq_tf._src.training import bindings, estimates, launch, resume, storage
from floq_tf._src.training.agent import Agent
from floq_tf._src.training.checkpoints import Checkpoints, Diverged, state_of
from floq_tf._src.training.config import Config
from floq_tf._src.training.estimates import Estimate
from floq_tf._src.training.folder import Row, RunFolder
from floq_tf._src.utils import files, seeds
from floq_tf._src.utils.errors import InputError

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
SETTLED = 0.02  # Q stands still if it moves by less than this share of its range.
MOST_EXTRA_ROUNDS = 4  # Over all alphas.
MOST_RETRIES = 3  # Of the last alpha, at higher prices for the limits that it breaks.
AS_GOOD = 0.1  # A clone may have this much more loss than the incumbent, at worst.
PATIENCE = 2  # After so many alphas below the best supported one, smaller ones are not tried.
_ROWS = 8  # Of metrics in a round.
_CLONING = (
    "Agent.critic=None", "Agent.policy=@GaussianPolicy()", "Agent.backup='policy'",
    "Agent.pretraining=None", "BestOfN.num_candidates=1", "BestOfN.proposal='one_step'",
)  # fmt: skip
_Trained = tuple[RunFolder, Agent]


class Candidate(NamedTuple):
    folder: RunFolder
    agent: Agent
    estimate: Estimate


def tune(
    gin_files: Sequence[str], bindings: Sequence[str], alphas: Sequence[float], folder: RunFolder
) -> str:
    """Makes `folder` the run of the chosen policy, and returns a summary."""
    search = _Search(gin_files, bindings, folder)
    request = {"config": search.config().text().splitlines(), "alphas": list(alphas)}
    with folder.locked():
        if folder.tuning.exists():
            return _earlier_summary(folder, search.config(), alphas)
        # A stop within `_adopt` leaves the record of a candidate. Any other is another run's.
        own = [path.read_bytes() for path in folder.candidates.glob("*/run.json")]
        if folder.record.exists() and folder.record.read_bytes() not in own:
            raise InputError(f"{folder.root} already holds a run. Pick a new --root_dir.")
        candidates, fitted = search.run(alphas)
        chosen = choose(candidates, fitted)
        _adopt(chosen, folder, fitted)
        summary = _summary(candidates, chosen, folder, fitted)
        record = {"format_version": FORMAT_VERSION, **request, "chosen": chosen.folder.root.name}
        record["incumbent_fingerprint"] = _incumbent_fingerprint(search.data)
        found = {one.folder.root.name: dataclasses.asdict(one.estimate) for one in candidates}
        files.write_json(folder.tuning, record | {"estimates": found, "summary": summary})
    return summary


def choose(candidates: Sequence[Candidate], fitted: Estimator) -> Candidate:
    """The calmest that cannot be told from the surest gain within the limits. Or else the first."""
    best = _surest(candidates)
    if best is None or best.estimate.action_travel is None:
        return best or candidates[0]
    better = [one for one in candidates if one.estimate.is_better]
    level = [one for one in better if not fitted.tells_apart(best.estimate, one.estimate)]
    spans = np.ptp(fitted.logs.data.actions, axis=0) + 1e-30
    return min(level, key=lambda one: np.sum(one.estimate.action_travel / spans))


def _surest(candidates: Sequence[Candidate]) -> Candidate | None:
    better = [one for one in candidates if one.estimate.is_better]
    return max(better, key=lambda one: one.estimate.difference_low, default=None)


def is_fit_to_serve(estimate: Estimate, fitted: Estimator) -> bool:
    """Whether the policy is better, or is shown to hold the loop as well as the incumbent."""
    holds = estimate.is_sound and estimate.difference_low >= -AS_GOOD * fitted.logs.loss
    is_judged = not fitted.doubt and estimate.episodes >= FEWEST_SEGMENTS
    return estimate.is_better or (holds and is_judged and estimate.within_limits)


def has_settled(rounds: Sequence[Sequence[Row]], value_range: tuple[float, float]) -> bool:
    """Whether Q stood still over the last quarter of the last round, or since the round before."""
    quarters = [np.array_split([row["critic/q"] for row in rows], 4) for rows in rounds]
    earlier = [quarters[-1][-2], *(own[-1] for own in quarters[-2:-1])]
    moves = [abs(quarters[-1][-1].mean() - q.mean()) for q in earlier]
    return bool(min(moves) < SETTLED * np.ptp(value_range))


class _Search:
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
            if _surest(candidates) not in [None, candidates[0], *candidates[-PATIENCE:]]:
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


def _adopt(chosen: Candidate, folder: RunFolder, fitted: Estimator) -> None:
    """With its last checkpoint alone, since that is the one that was judged."""
    model, source = chosen.agent.model, chosen.folder
    for name in "record", "config", "metrics":
        files.write_bytes(getattr(folder, name), getattr(source, name).read_bytes())
    Checkpoints(folder.checkpoints).save(state_of(model))
    with files.atomically(folder.tensorboard) as draft:
        shutil.copytree(source.tensorboard, draft)
    estimates.write(folder, [chosen.estimate], chosen.agent)
    if is_fit_to_serve(chosen.estimate, fitted):
        model.progress.estimate = dataclasses.asdict(chosen.estimate)
        export_models(model, folder.export)
    for name, picture in display.pictures(fitted, model, deterministic=True).items():
        files.write_bytes(folder.root / name, picture)


def _summary(
    candidates: Sequence[Candidate], chosen: Candidate, folder: RunFolder, fitted: Estimator
) -> str:
    named = [(one.folder.root.name, one.estimate) for one in candidates]
    lines = [display.table("candidate", named, chosen.agent.model.spec)]
    if chosen.estimate.is_better:
        lines.append(f"Kept {chosen.folder.root.name}. {chosen.estimate.reason}")
    else:
        lines.append(
            f"No policy is shown to be better, so plain cloning is kept. {chosen.estimate.reason}"
        )
    if isinstance(fitted, ModelEstimator):
        lines.append(f"It is drawn beside the log in {folder.root / 'rollouts.png'}")
        if not fitted.doubt:
            lines.append(f"The plant's step responses are drawn in {folder.root / 'responses.png'}")
            lines.append(responses.table(fitted.responses, fitted.logs.columns))
    if is_fit_to_serve(chosen.estimate, fitted):
        lines.append(
            f"The run is {folder.root}. Act as it was judged: with agent.controller(), or with the "
            "exported policy's signature `control`."
        )
    else:
        lines.append(
            "The clone is not shown to hold the loop as well as the incumbent, so nothing is "
            "exported. Keep the incumbent."
        )
    return "\n".join(lines)


def _earlier_summary(folder: RunFolder, config: Config, alphas: Sequence[float]) -> str:
    try:
        record = json.loads(files.read_text(folder.tuning))
        text = "\n".join(record["config"])
        config.take(resume.kept_settings(folder, config, text))
        if (bindings.parse(text), record["alphas"]) == (config.bindings(), list(alphas)):
            _check_is_current(folder, config, record)
            is_checked = "evidence" in record["estimates"][record["chosen"]]
            return record["summary"] + (not is_checked) * (
                "\nThis verdict is from a release that did not check the log's excitation. Before "
                f"you rely on it, run: {estimates.command(folder)} --deterministic"
            )
    except InputError:
        raise
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{folder.tuning} is damaged ({error!r}). Delete it.") from None
    raise InputError(f"{folder.root} was tuned with other settings. Pick a new --root_dir.")


def _check_is_current(folder: RunFolder, config: Config, record: dict[str, Any]) -> None:
    """The verdicts hold for the log that was tuned on, and for the step that was judged."""
    if Checkpoints(folder.checkpoints).steps()[-1:] != [
        record["estimates"][record["chosen"]]["step"]
    ]:
        raise InputError(f"{folder.root} has trained on since it was tuned. Pick a new --root_dir.")
    then, name = folder.read_record()["data"], config.task.simulator()
    with make_env(name) if name else contextlib.nullcontext() as env:
        data = config.task.load(env, config.ogbench, then)
    recorded = then.get("log_fingerprint", then["fingerprint"]), then.get("validation_fingerprint")
    incumbent = _incumbent_fingerprint(data)
    is_same_log = data.fingerprints == list(filter(None, recorded))
    if not is_same_log or record.get("incumbent_fingerprint", incumbent) != incumbent:
        raise InputError(
            f"The log has changed since {folder.root} was tuned. Pick a new --root_dir."
        )


def _incumbent_fingerprint(data: Data | None) -> int:
    assert data is not None
    rows = [part.incumbent_rows() + np.uint8(2) * part.test_rows() for part in data.parts]
    return zlib.crc32(np.concatenate(rows).tobytes())
