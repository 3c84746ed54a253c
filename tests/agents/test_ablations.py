"""Each ablation's setting reaches the computation, and only the part of it that it should."""

import functools

import numpy as np
import pytest

from floq_tf._src.models.model import Model
from floq_tf._src.training.config import Config
from floq_tf._src.utils.gin_files import BUNDLED
from floq_tf._src.utils.noise import Noise
from tests import helpers
from tests.agents.test_learner import random_batch
from tests.helpers import TINY, unit_spec


@functools.cache
def measure(*files):
    agent = Config.parse([TINY, *files]).agent
    model = Model(agent, unit_spec(3, 2))
    return {k: float(v) for k, v in helpers.measure(model, random_batch(4), Noise(0, 0)).items()}


@pytest.mark.parametrize("name", sorted(path.stem for path in BUNDLED.glob("ablations/*.gin")))
def test_an_ablation_changes_the_critics_losses(name):
    plain, ablated = measure(), measure(f"gin/ablations/{name}.gin")
    assert np.isfinite(list(ablated.values())).all()
    differing = {key for key in plain if plain[key] != ablated[key]}
    if name.startswith("distill-steps"):
        assert differing == {"critic/distilled_loss", "critic/td_error"}
    else:
        assert {"critic/flow_loss", "critic/target"} <= differing
        assert not any(key.startswith("policy/") for key in differing)


def test_training_at_zero_only_differs_from_one_step_in_the_flow_loss_alone():
    one, zero = measure("gin/ablations/steps-1.gin"), measure("gin/ablations/t0-only.gin")
    assert {key for key in one if one[key] != zero[key]} == {"critic/flow_loss"}
