"""What it takes to write a critic, policy or encoder, or subclass ours. See docs/extending.md."""

from floq_tf._src.models import model  # noqa: F401 (importing tells Keras's load_model of it)
from floq_tf._src.models.critic import Critic, CriticModule
from floq_tf._src.models.critics.flow import FlowCriticModule
from floq_tf._src.models.critics.monolithic import MonolithicCriticModule
from floq_tf._src.models.critics.quantile import QuantileCriticModule
from floq_tf._src.models.encoder import Encoder
from floq_tf._src.models.flows import integrate
from floq_tf._src.models.networks.mlp import MLP
from floq_tf._src.models.parts import Batch, Problem
from floq_tf._src.models.policies.dsrl import DSRLPolicyModule
from floq_tf._src.models.policies.flow import FlowPolicyModule
from floq_tf._src.models.policies.gaussian import GaussianPolicyModule
from floq_tf._src.models.policies.rebrac import ReBRACPolicyModule
from floq_tf._src.models.policies.sorl import SORLPolicyModule
from floq_tf._src.models.policy import Policy, PolicyModule
from floq_tf._src.models.update import td_target
from floq_tf._src.utils.noise import Noise
from floq_tf._src.utils.summaries import Report

__all__ = [
    "MLP", "Batch", "Critic", "CriticModule", "DSRLPolicyModule", "Encoder", "FlowCriticModule",
    "FlowPolicyModule", "GaussianPolicyModule", "MonolithicCriticModule", "Noise", "Policy",
    "PolicyModule", "Problem", "QuantileCriticModule", "ReBRACPolicyModule", "Report",
    "SORLPolicyModule", "integrate", "td_target",
]  # fmt: skip
