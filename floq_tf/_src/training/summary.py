"""An agent's networks and their sizes, as a table."""

import math
from collections.abc import Sequence

import tabulate

from floq_tf._src.models import weights
from floq_tf._src.models.agent.settings import AgentSettings
from floq_tf._src.models.model import Model


def of_settings(agent: AgentSettings) -> str:
    """The inputs' sizes are unknown until there is data."""
    parts = filter(None, (agent.critic, agent.policy))
    names = (
        f"{type(part).__name__} of {'your network' if part.network else _dashed(part.hidden)}"
        for part in parts
    )
    return f"{' and '.join(names)}, not built yet."


def of_model(model: Model) -> str:
    rows = []
    for role in model.modules:
        trained = model.optimizers[role].weights if role in model.optimizers else {}
        named = model.weights_of(role)
        for network in dict.fromkeys(map(weights.network_of, named)):
            own = {name: x for name, x in named.items() if weights.network_of(name) == network}
            kernels = [w.shape for name, w in own.items() if name.endswith("/kernel")]
            widths = [shape[-2] for shape in kernels[:1]] + [shape[-1] for shape in kernels]
            members = kernels[0][0] if kernels and len(kernels[0]) == 3 else 1
            members = len({name.split("/")[1] for name in own if weights.is_users(name)}) or members
            size = sum(math.prod(weight.shape) for weight in own.values())
            learns = "yes" if own.keys() & trained.keys() else "no"
            rows.append([role, network, members, _dashed(widths), size, learns])
    header = "part", "network", "members", "widths", "parameters", "trained"
    names = " and ".join(type(module.settings).__name__ for module in model.modules.values())
    return f"{names}, at step {model.step:,}.\n{tabulate.tabulate(rows, header, intfmt=',')}"


def _dashed(widths: Sequence[int]) -> str:
    return "-".join(map(str, widths))
