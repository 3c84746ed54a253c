"""Distributions of returns, and acting on their tails, against values known in closed form."""

import copy
import json

import numpy as np
import pytest
import scipy.stats
import tensorflow as tf

import floq_tf
from floq_tf import Agent, BestOfN, FlowCritic, InputError, QuantileCritic
from floq_tf._src.envs.episodes import Episode
from floq_tf._src.models.model import Model
from floq_tf._src.serving import runtimes
from floq_tf._src.training import calibration
from floq_tf._src.utils.observations import Observation
from tests import helpers
from tests.toy_envs import Bet, payoffs

slow = pytest.mark.slow
CRITICS = {"flow": [], "quantile": ["Agent.critic=@QuantileCritic()"]}
REWARD_SCALE = 2
GAMBLE, SAFE, STATE = [[0.8]], [[-0.8]], np.zeros((1, 1), np.float32)


def trained(critic, data, *bindings, **options):
    bindings = [*CRITICS[critic], "Agent.decay_steps=1500", "FlowPolicy.alpha=0.1", *bindings]
    agent = Agent.from_gin("gin/presets/risk.gin", bindings)
    floq_tf.fit(agent, data, 1500, action_low=-1, action_high=1, log_interval=1500, **options)
    return agent


@pytest.fixture(scope="module", params=CRITICS)
def bettors(request, tmp_path_factory):
    """By their risk, and the bold one's run folder."""
    random, root = np.random.default_rng(0), tmp_path_factory.mktemp("bet")
    actions = random.uniform(-1, 1, 20_000)
    data = floq_tf.Dataset(
        observations=0 * actions, actions=actions, rewards=payoffs(actions, random),
        terminals=np.ones_like(actions),
    )  # fmt: skip
    common = [f"Agent.reward_scale={REWARD_SCALE}", "BestOfN.proposal='flow'"]
    common += ["FlowCritic.num_steps=8"] * (request.param == "flow")
    bold = trained(
        request.param, data, *common, "Agent.risk=1", env=Bet, eval_episodes=200, root_dir=root
    )
    return {1: bold, 0.25: trained(request.param, data, *common)}, root


@slow
def test_it_gambles_only_if_it_minds_no_risk(bettors):
    agents, _ = bettors
    for risk, agent in agents.items():
        agent = copy.deepcopy(agent)
        agent.best_of_n.proposal = "one_step"
        gambles = agent.act(np.zeros((200, 1)), seed=0) > 0
        assert gambles.mean() == pytest.approx(float(risk == 1), abs=0.1)
        np.testing.assert_allclose(agent.quantiles(STATE, GAMBLE, [0.1, 0.7]), [[-3, 2]], atol=0.4)
        np.testing.assert_allclose(agent.quantiles([0], SAFE[0], [0.1, 0.7]), [0.5, 0.5], atol=0.2)
        assert agent.q(STATE, GAMBLE) == pytest.approx(1, abs=0.2)  # The mean, at any risk.


@slow
def test_best_of_n_takes_another_risk_than_training_had(bettors):
    agent = copy.deepcopy(bettors[0][0.25])
    agent.best_of_n.num_candidates = 16
    for risk, gambles in ((None, 0), (1, 1), (0.1, 0)):
        agent.best_of_n.risk = risk
        assert np.mean(agent.act(np.zeros((50, 1)), seed=0) > 0) == pytest.approx(gambles, abs=0.05)


@slow
def test_evaluate_takes_a_risk_for_its_candidates(bettors, tmp_path, capsys):
    flags = f"--root_dir={bettors[1]}", "--risk=0.1", "--episodes=5", f"--json={tmp_path}/score"
    flags += ("--env_name=tests.toy_envs:Bet-v0",)
    assert helpers.command("evaluate", *flags) == 2
    assert helpers.command("evaluate", *flags[:2], "--offline") == 2
    assert capsys.readouterr().err.count("--risk ranks candidates") == 2
    assert helpers.command("evaluate", *flags, "--num_candidates=16") == 0
    assert json.loads((tmp_path / "score").read_text())[0]["return"] == 0.5


@slow
def test_exports_take_the_levels_and_a_risk_for_each_row(bettors):
    agent, root = bettors[0][1], bettors[1]
    critic, best = (tf.saved_model.load(root / f"export/{x}/1500") for x in ("critic", "best_of_n"))
    rows, steps = {"observations": tf.zeros([2, 1])}, {"num_steps": tf.constant([8, 3])}
    asked = rows | steps | {"actions": tf.constant(2 * GAMBLE)}
    levels = [[0.1, 0.7, 0.3], [0.2, 0.5, 0.9]]
    found = critic.signatures["quantiles"](**asked, levels=tf.constant(levels))["quantiles"]
    for row, count in enumerate([8, 3]):
        helpers.assert_close(found[row], agent.quantiles([0], GAMBLE[0], levels[row], count), 1e-4)
    bad = {"levels": tf.constant([[0.1], [1.0]])}
    with pytest.raises(tf.errors.InvalidArgumentError, match="levels must lie between 0 and 1"):
        critic.signatures["quantiles"](**asked, **bad)
    assert list(critic.signatures["batched_quantiles"](**asked, **bad)["valid"]) == [True, False]

    asked = rows | steps | {"candidate_noise": tf.constant([[[-1.5], [1.5]]] * 2)}
    chosen = best.signatures["at_risk"](**asked, risk=tf.constant([1, 0.25]))
    assert list(chosen["actions"][:, 0] > 0) == [True, False]
    np.testing.assert_allclose(chosen["q"], [1, 0.5], atol=0.2)
    with pytest.raises(tf.errors.InvalidArgumentError, match="risk must be above 0"):
        best.signatures["at_risk"](**asked, risk=tf.constant(0.0))
    asked = rows | steps | {"num_candidates": tf.constant(32), "risk": tf.constant([0.25, np.nan])}
    chosen = best.signatures["batched_at_risk"](**asked)
    assert list(chosen["valid"]) == [True, False]
    assert chosen["actions"][0] < 0


@slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("kind", ["litert", "onnx"])
def test_files_for_devices_do_the_same(bettors, kind, tmp_path):
    agent = bettors[0][0.25]
    paths = floq_tf.export_models(agent, tmp_path, kind)
    quantiles, best = (
        runtimes.RUNTIMES[kind].load(paths[name].read_bytes())
        for name in ("quantiles", "best_of_n_at_risk")
    )
    asked = {"observations": STATE}
    asked |= {"num_steps": np.array(8, np.int32)} if agent.model.critic.num_steps else {}
    found = quantiles(asked | {"actions": np.float32(GAMBLE), "levels": np.float32([[0.1, 0.7]])})
    helpers.assert_close(found["quantiles"], agent.quantiles(STATE, GAMBLE, [0.1, 0.7]), 1e-4)
    asked["candidate_noise"] = np.float32([[[-1.5], [1.5]]])
    chosen = [best(asked | {"risk": np.array(x, np.float32)})["actions"].item() for x in (1, 0.25)]
    assert chosen[0] > 0 > chosen[1]


@slow
def test_tensorboard_has_the_distribution(bettors):
    tags = {tag for tag, _ in helpers.tensorboard_entries(bettors[1])}
    assert {f"calibration/{x}" for x in ("distribution", "learned_returns", "returns")} <= tags
    # The cloned flow acts, and gambles half the time. True quantiles then lose 5 * 0.8 * 0.2 / 2.
    loss = helpers.rows(bettors[1])[-1]["calibration/quantile_loss"]
    assert loss == pytest.approx(0.4 / 2 * REWARD_SCALE, abs=0.1)


@slow
@pytest.mark.parametrize("critic", CRITICS)
def test_chance_adds_up_over_steps_that_are_each_small_beside_the_returns(critic):
    random, left = np.random.default_rng(0), np.tile(np.arange(9.0, 0, -1), 5000)
    data = floq_tf.Dataset(
        observations=left, actions=random.uniform(-1, 1, len(left)),
        rewards=random.normal(2, 0.5, len(left)), terminals=left == 1,
    )  # fmt: skip
    agent, levels = trained(critic, data, "Agent.discount=0.999", "Agent.risk=1"), [0.1, 0.5, 0.9]
    for steps in (1, 9):
        exact = scipy.stats.norm.ppf(levels, 2 * steps, 0.5 * np.sqrt(steps))
        found = agent.quantiles([steps], [0], levels)
        np.testing.assert_allclose(found[1], exact[1], rtol=0.05)
        np.testing.assert_allclose(np.ptp(found), np.ptp(exact), rtol=0.2)


def untrained(**settings):
    agent = Agent(policy=floq_tf.FlowPolicy(hidden=(4,)), **settings)
    agent.model = Model(agent, helpers.unit_spec(1, 1))
    return agent


@pytest.mark.parametrize(("width", "error"), [(1, 0), (0.01, 0.25)])
def test_the_level_error_tells_a_true_distribution_from_a_narrow_one(width, error):
    model = untrained(critic=QuantileCritic(hidden=(4,))).model
    rewards = scipy.stats.norm.ppf((np.arange(200) + 0.5) / 200)
    model.inference.quantiles = lambda seen, actions, levels, steps: np.tile(
        width * scipy.stats.norm.ppf(levels), [len(actions), 1]
    )
    seen = [Observation(STATE[0])] * 2
    episodes = [Episode(0, seen, STATE, np.array([reward]), True, None) for reward in rewards]
    scalars = calibration._distribution_report(model, episodes).scalars
    assert scalars["calibration/level_error"] == pytest.approx(error, abs=0.01)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"critic": FlowCritic(hidden=(4,), distilled_hidden=(4,))}, "learns no quantiles"),
        ({"critic": floq_tf.MonolithicCritic(hidden=(4,))}, "learns no quantiles"),
        ({"critic": QuantileCritic(hidden=(4,), error="squared")}, "learns no quantiles"),
        ({"critic": QuantileCritic(hidden=(4,)), "backup": "in_sample"}, "only the mean"),
    ],
)
def test_an_agent_without_the_distribution_refuses_risk_and_quantiles(settings, cause):
    for asked in ({"risk": 0.5}, {"best_of_n": BestOfN(risk=0.5)}):
        with pytest.raises(InputError, match=cause):
            Agent(**settings, **asked)
    agent = untrained(**settings, best_of_n=BestOfN(risk=1))
    with pytest.raises(InputError, match=cause):
        agent.quantiles(STATE, SAFE, [0.5])
    agent.best_of_n.risk = 0.5
    with pytest.raises(InputError, match=cause):
        agent.act(STATE)


@pytest.mark.parametrize("levels", [[], [0], [10, 50], [np.nan], [[0.1], [0.2]], "low", None])
def test_levels_must_lie_between_0_and_1(levels):
    with pytest.raises(InputError, match="between 0 and 1"):
        untrained(critic=QuantileCritic(hidden=(4,))).quantiles(STATE, SAFE, levels)


def test_the_distilled_critic_ranks_only_at_the_risk_of_training():
    with pytest.raises(InputError, match="ranking = 'full'"):
        Agent(critic=QuantileCritic(), risk=0.5, best_of_n=BestOfN(ranking="distilled", risk=1))


def test_a_subclass_whose_module_has_no_quantiles_refuses_risk():
    class PlainFlowCritic(FlowCritic):
        def build(self, problem):
            return floq_tf.extend.FlowCriticModule(self, problem)

    critic = PlainFlowCritic(hidden=(4,), distilled_hidden=(4,), distributional=True)
    with pytest.raises(InputError, match="builds a module of its own"):
        untrained(critic=critic, risk=0.5)
