"""Gathers the names of `floq_tf.__all__`."""

from floq_tf._src.agents.agent import Agent as Agent
from floq_tf._src.agents.best_of_n import BestOfN as BestOfN
from floq_tf._src.agents.pretraining import Pretraining as Pretraining
from floq_tf._src.base.errors import InputError as InputError
from floq_tf._src.base.errors import RunError as RunError
from floq_tf._src.critics.flow import FlowCritic as FlowCritic
from floq_tf._src.critics.monolithic import MonolithicCritic as MonolithicCritic
from floq_tf._src.critics.quantile import QuantileCritic as QuantileCritic
from floq_tf._src.data.replay import Replay as Replay
from floq_tf._src.data.replay_buffer import ReplayBuffer as ReplayBuffer
from floq_tf._src.encoders.impala import ImpalaEncoder as ImpalaEncoder
from floq_tf._src.encoders.patch import PatchEncoder as PatchEncoder
from floq_tf._src.ope.estimator import estimate as estimate
from floq_tf._src.policies.cloned_flow import ClonedFlowPolicy as ClonedFlowPolicy
from floq_tf._src.policies.dsrl import DSRLPolicy as DSRLPolicy
from floq_tf._src.policies.flow import FlowPolicy as FlowPolicy
from floq_tf._src.policies.gaussian import GaussianPolicy as GaussianPolicy
from floq_tf._src.policies.rebrac import ReBRACPolicy as ReBRACPolicy
from floq_tf._src.policies.sorl import SORLPolicy as SORLPolicy
from floq_tf._src.runs.api import export_models as export_models
from floq_tf._src.runs.api import fit as fit
from floq_tf._src.runs.callbacks import Callback as Callback
from floq_tf._src.runs.storage import load as load
from floq_tf._src.runs.storage import save as save
from floq_tf._src.tasks.dataset import Dataset as Dataset
