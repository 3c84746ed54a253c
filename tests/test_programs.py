import tensorflow as tf

import floq_tf
from floq_tf._src.utils import hardware, programs
from floq_tf._src.utils.graphs import repeat
from tests import helpers


def name_of(function, *arguments):
    return programs._named_by_content(function.traced.get_concrete_function(*arguments).name)


def test_equal_programs_keep_their_own_variables_and_other_ones_their_own_code():
    totals = [tf.Variable(start) for start in (1.0, 10.0, 100.0)]

    def adding(total, size):
        return programs.Program(lambda count: repeat(lambda _: total.assign_add(size), count))

    three, adders = tf.constant(3), list(map(adding, totals, (1.0, 1.0, 2.0)))
    for add in adders:
        add(three)
    assert [float(total) for total in totals] == [4, 13, 106]
    assert name_of(adders[0], three) == name_of(adders[1], three) != name_of(adders[2], three)
    with hardware.tf32(False):
        exact = name_of(adders[0], three)
    assert exact != name_of(adders[0], three)


def test_a_train_step_serves_other_numbers():
    numbers = (
        "FlowPolicy.alpha", "Agent.discount", "Agent.learning_rate", "Agent.muon_rate",
        "Agent.target_rate", "Agent.reward_scale", "Agent.reward_shift", "Agent.muon_weight_decay",
        "Agent.max_gradient_norm", "FlowCritic.noise_coverage",
    )  # fmt: skip
    names = set()
    for count, value in ((1, 0.5), (2, 0.25)):
        bindings = [f"Agent.seed={count}", f"Agent.decay_steps={count}"]
        bindings += [f"{name}={value}" for name in numbers]
        agent = floq_tf.Agent.from_gin(["gin/presets/sprint.gin", helpers.TINY], bindings)
        data = floq_tf.Dataset.from_transitions([0, count], [0, 1], [0, -count], [count, 0], [0, 1])
        names.add(name_of(helpers.learner_for(agent, data).step, tf.constant(1), []))
    assert len(names) == 1
