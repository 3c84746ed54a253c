"""Gathers the names of `floq_tf.__all__`."""

from floq_tf._src.control.estimator import estimate as estimate
from floq_tf._src.data.replay.replay_buffer import ReplayBuffer as ReplayBuffer
from floq_tf._src.data.replay.settings import Replay as Replay
from floq_tf._src.data.tasks.dataset import Dataset as Dataset
from floq_tf._src.models.agent.best_of_n import BestOfN as BestOfN
from floq_tf._src.models.agent.pretraining import Pretraining as Pretraining
from floq_tf._src.models.critics.classification import ClassificationCritic as ClassificationCritic
from floq_tf._src.models.critics.flow import FlowCritic as FlowCritic
from floq_tf._src.models.critics.monolithic import MonolithicCritic as MonolithicCritic
from floq_tf._src.models.critics.quantile import QuantileCritic as QuantileCritic
from floq_tf._src.models.encoders.impala import ImpalaEncoder as ImpalaEncoder
from floq_tf._src.models.encoders.patch import PatchEncoder as PatchEncoder
from floq_tf._src.models.policies.cloned_flow import ClonedFlowPolicy as ClonedFlowPolicy
from floq_tf._src.models.policies.dsrl import DSRLPolicy as DSRLPolicy
from floq_tf._src.models.policies.flow import FlowPolicy as FlowPolicy
from floq_tf._src.models.policies.gaussian import GaussianPolicy as GaussianPolicy
from floq_tf._src.models.policies.rebrac import ReBRACPolicy as ReBRACPolicy
from floq_tf._src.models.policies.sorl import SORLPolicy as SORLPolicy
from floq_tf._src.training.agent import Agent as Agent
from floq_tf._src.training.api import export_models as export_models
from floq_tf._src.training.api import fit as fit
from floq_tf._src.training.callbacks import Callback as Callback
from floq_tf._src.training.storage import load as load
from floq_tf._src.training.storage import save as save
from floq_tf._src.utils.errors import InputError as InputError
from floq_tf._src.utils.errors import RunError as RunError
