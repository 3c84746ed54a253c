"""Stands in for learning, in tests of what surrounds it. A run then starts in about a second.

The losses are trivial, and nothing is compiled or drawn. Every weight still depends on every batch
and on the optimiser's state, so a resume that gets anything wrong ends elsewhere.
"""

import contextlib

import pytest
import tensorflow as tf
from matplotlib.figure import Figure
from PIL import Image

from floq_tf._src.models.model import Model
from floq_tf._src.models.networks import kernels
from floq_tf._src.training import learner
from floq_tf._src.utils import graphs, programs


def _loss_of(role):
    def loss(model, features, noise):
        arrays = tf.nest.flatten(model.batch_for(role, features, noise)._replace(floors=()))
        signal = tf.add_n([tf.reduce_mean(x) for x in arrays])
        trained = model.optimizers[role].weights.values() if role in model.optimizers else ()
        value = sum((tf.reduce_mean(tf.square(x.value - signal)) for x in trained), 0 * signal)
        return value, {f"{role}/loss": value}

    return loss


@contextlib.contextmanager
def stubbed():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Model, "critic_loss", _loss_of("critic"))
        patch.setattr(Model, "policy_loss", _loss_of("policy"))
        for module in (learner, programs):
            patch.setattr(module, "traced", lambda function, xla=False: graphs.traced(function))
        patch.setattr(kernels, "barrier", lambda nested: nested)
        patch.setattr(kernels, "tuned", lambda **options: contextlib.nullcontext())
        patch.setattr(
            Figure, "savefig", lambda figure, file, **_: Image.new("L", (1, 1)).save(file, "png")
        )
        tf.config.optimizer.set_experimental_options({"disable_meta_optimizer": True})
        try:
            yield
        finally:
            tf.config.optimizer.set_experimental_options({"disable_meta_optimizer": False})
