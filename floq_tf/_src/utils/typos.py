"""What a name that we do not know is likely to mean."""

import difflib
from collections.abc import Collection

# What other libraries and the papers call our settings and arrays.
_SYNONYMS = {
    "discount": "gamma discount_factor",
    "learning_rate": "lr critic_lr critic_learning_rate",
    "policy_learning_rate": "actor_lr policy_lr actor_learning_rate",
    "target_rate": "tau polyak target_update_tau",
    "td_steps": "n_step n_steps nstep",
    "update_interval": "policy_delay policy_freq actor_freq update_actor_interval",
    "members": "n_critics num_critics num_qs ensemble_size",
    "hidden": "hidden_dims hidden_sizes hidden_units net_arch",
    "chunk_length": "horizon_length chunk_size",
    "max_gradient_norm": "max_grad_norm grad_clip clipnorm",
    "num_steps": "flow_steps",
    "masks": "discount discounts not_done not_dones continues",
}


def meaning(name: str, known: Collection[str]) -> str | None:
    """The likeliest of `known`, which may have an owner before a dot, as in `Agent.discount`."""
    word = name.rpartition(".")[2]
    words = [word, *(ours for ours, theirs in _SYNONYMS.items() if word in theirs.split())]
    close = [] if "." not in name else difflib.get_close_matches(name, known, n=1, cutoff=0.9)
    same = [other for other in known if other.rpartition(".")[2] in words]
    return next(iter(close + same + difflib.get_close_matches(name, known, n=1)), None)


def suggestion(name: str, known: Collection[str]) -> str:
    """A sentence to append, or nothing."""
    return f" Did you mean {likely}?" if (likely := meaning(name, known)) else ""
