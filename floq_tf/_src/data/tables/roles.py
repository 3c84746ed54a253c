"""Which columns of a table play which part: as the user says, or else by their usual names."""

import difflib
import fnmatch
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence

from floq_tf._src.data.tables import advice
from floq_tf._src.data.tables.load_report import LoadReport, listed
from floq_tf._src.data.tables.steps import Picks
from floq_tf._src.utils.errors import InputError
from floq_tf._src.utils.layouts import natural

# In lower case, without separators and without a plural s.
SPELLINGS = {
    "observations": "observation ob state",
    "next_observations": "nextobservation nextob nextstate observationsnext obsnext newob "
    "observationnext statenext newobservation newstate",
    "actions": "action act",
    "rewards": "reward rew",
    "terminals": "terminal termination terminated",
    "dones": "done",
    "timeouts": "timeout truncation truncated",
    "masks": "mask",
    "filled": "",  # It is 0 on padding. No name says so for certain.
    "ends": "episodeterminal episodeend",
    "starts": "episodestart isfirst",
    "episode": "episodeid episode episodeindex episodeidx episodenumber episodeno epsid epid ep "
    "trajectoryid trajectory trajid rolloutid runid",
    "stream": "envid envindex envidx env environmentid agentindex agentid workerid",
    "step": "step stepid stepindex stepidx timestep frameindex t",
    "time": "timestamp datetime time date",
}
VECTORS = ("observations", "next_observations", "actions")
FLAGS = ("terminals", "dones", "timeouts", "masks", "filled", "ends", "starts")
PLACES = ("episode", "stream", "step", "time")  # They say where a row belongs.
Roles = dict[str, list[str]]

_ROLE_OF = {word: role for role, words in SPELLINGS.items() for word in words.split()}
_NUMBERED = re.compile(r"(.*?)[\W_]*(\d+)\W*")
# What follows `obs_` or `action_` in a key that describes those, and is not one of them.
_STATISTIC = re.compile(r"(log)?(probs?|p)|distinputs|masks?|space|shape|dim|mean|(log)?std")
_ENDING = re.compile(
    r"(?<![a-z])(termin|dones?\b|trunc|timeout|is ?last|resets?\b|discounts?\b|step ?type)"
)
_LONGEST = 100  # Longer names mean nothing, and would be slow to parse.


def canonical(name: str) -> str | None:
    word = _word(name)
    return _ROLE_OF.get(word) or _ROLE_OF.get(word.removesuffix("s"))


def suffix(key: str) -> str:
    """What tells it from the others of its role: the x of `obs/x`, or the 2 of `next_obs_2`."""
    return _parse(key)[3]


def resembled(key: str) -> str | None:
    """What an unused key looks like: 'an ending', a feature, or a misspelt role."""
    if _ENDING.search(re.sub(r"[\W_]|(?<=[a-z])(?=[A-Z])", " ", key).lower()):
        return "an ending"
    role, rank, _, _ = _parse(key)
    if role or len(word := _word(key.partition("/")[0]).removesuffix("s")) < 6:
        return role if rank and role != "next_observations" else None
    close = difflib.get_close_matches(word[:_LONGEST], _ROLE_OF, n=1, cutoff=0.9)
    return _ROLE_OF[close[0]] if close and _ROLE_OF[close[0]] not in PLACES else None


def checked(picks: Picks | None) -> dict[str, list[str]]:
    if not isinstance(picks or {}, Mapping):
        raise InputError(f"columns must be a dict from roles to names, not {picks!r}.")
    lists = {}
    for role, names in (picks or {}).items():
        if role not in SPELLINGS:
            raise InputError(f"columns has no role {role!r}. It has: {', '.join(SPELLINGS)}.")
        one = isinstance(names, str) or not isinstance(names, Iterable)
        lists[role] = [] if names is None else list(map(str, [names] if one else names))
    return lists


def assign(shapes: Mapping[str, tuple], picks: Picks, report: LoadReport) -> Roles:
    """The keys of each role, in the order in which they are joined."""
    keys = sorted(shapes, key=natural)
    patterns = checked(picks)
    roles = {role: _match(role, own, keys, report) for role, own in patterns.items()}
    for role, own in roles.items():  # A pattern leaves out what another role names.
        named = {name for other in patterns if other != role for name in patterns[other]}
        if role == "observations":
            named |= {key for other in roles if other != role for key in roles[other]}
            named |= set(counterparts(own, keys).values())
        roles[role] = [key for key in own if key in patterns[role] or key not in named]
        lost = set(roles.get("rewards", ())) & set(own) - set(roles[role])
        if lost and patterns[role] != ["*"]:
            report.warn(f"{min(lost)!r} is the reward. To have it among the {role} too, name it.")
    taken = {key for own in roles.values() for key in own}
    free = {key: shapes[key] for key in keys if key not in taken}
    usual = _by_name(free, [role for role in SPELLINGS if role not in roles], report)
    if "observations" in roles and "next_observations" not in roles:
        following = counterparts(roles["observations"], list(free))
        whole = len(following) == len(roles["observations"])
        usual["next_observations"] = list(following.values()) if whole else []
    roles = usual | roles
    return {role: roles[role] for role in SPELLINGS if roles.get(role)}


def _match(role: str, patterns: Sequence[str], keys: list[str], report: LoadReport) -> list[str]:
    found: list[str] = []
    for pattern in patterns:
        loose = plain(pattern)
        tries = (
            lambda key, pattern=pattern: key == pattern or key.startswith(f"{pattern}/"),
            lambda key, pattern=pattern: fnmatch.fnmatchcase(key, pattern),
            lambda key, loose=loose: loose == plain(key) or fnmatch.fnmatch(plain(key), loose),
            lambda key, loose=loose: (  # A dict's key, without the dict's name.
                canonical(key.partition("/")[0]) == role
                and fnmatch.fnmatch(plain(key.partition("/")[2]), loose)
            ),
        )
        matches = next(filter(None, (list(filter(fits, keys)) for fits in tries)), None)
        if not matches:
            close = difflib.get_close_matches(pattern, keys, n=1)
            hint = f" Did you mean {close[0]!r}?" if close else ""
            report.fail(
                f"no column matches {pattern!r}, for {role}.{hint} Columns found: "
                f"{listed(keys, 30)}. {advice.for_missing(keys) or ' '.join(report.notes)}".strip()
            )
        found += matches
    return list(dict.fromkeys(found))


def _by_name(shapes: Mapping[str, tuple], wanted: list[str], report: LoadReport) -> Roles:
    """`obs` or `obs/x` if there is one, or else `obs_0`, or else `obs_x`."""
    found: dict[str, dict[tuple[int, str], list[str]]] = {role: {} for role in wanted}
    for key, shape in shapes.items():
        role, rank, stem, _ = _parse(key)
        is_scalar = all(size == 1 for size in shape[1:])
        if role in found and (rank != 1 or is_scalar):
            found[role].setdefault((rank, stem), []).append(key)
    roles = {}
    for role, groups in found.items():
        # Beside observations, `states` is the simulator's.
        if any(rank < 2 and "state" not in stem.lower() for rank, stem in groups):
            groups = {at: keys for at, keys in groups.items() if "state" not in at[1].lower()}
        stems = [stem for rank, stem in groups if rank == min(groups)[0]]
        if role in PLACES:
            order = SPELLINGS[role].split()
            stems.sort(key=lambda stem: order.index(_word(stem)) if _word(stem) in order else 99)
            if [_word(stem) for stem in stems] == ["time", "date"]:
                stems.reverse()
            elif role in ("step", "time"):
                del stems[1:]
        elif len(stems) > 1:
            report.fail(f"{stems[0]!r} and {stems[1]!r} both mean {role}. Keep one.")
        roles[role] = [key for stem in stems for key in groups[min(groups)[0], stem]]
    observed, following = (roles.get(role, []) for role in VECTORS[:2])
    if following and not any("state" in key.partition("/")[0].lower() for key in observed):
        roles["next_observations"] = [k for k in following if "state" not in _parse(k)[2].lower()]
    suffixes = set(map(suffix, observed))  # `next_obs_raw` is not what follows `obs`.
    following = roles.get("next_observations", [])
    roles["next_observations"] = [k for k in following if _parse(k)[1] < 2 or suffix(k) in suffixes]
    return roles


def _parse(key: str) -> tuple[str | None, int, str, str]:
    """The role that the name suggests, how plainly (0 to 2), its stem, and the rest."""
    head, _, rest = key.partition("/")
    if role := canonical(head):
        return (None if rest and role in PLACES else role), 0, head, rest
    if len(key) > _LONGEST:
        return None, 0, key, ""
    if (numbered := _NUMBERED.fullmatch(key)) and (role := canonical(numbered[1])) in VECTORS:
        return role, 1, numbered[1], numbered[2]
    for mark in reversed(list(re.finditer(r"[_. -]", key))):
        stem, rest = key[: mark.start()], key[mark.end() :]
        is_statistic = len(rest) > 1 and _STATISTIC.fullmatch(_word(rest).rstrip("0123456789"))
        if (role := canonical(stem)) in VECTORS and not is_statistic:
            if role == "observations" and _word(rest).endswith("next"):
                return "next_observations", 2, stem, rest[:-5]
            return role, 2, stem, rest
    return None, 0, key, ""


def counterparts(observed: list[str], keys: list[str]) -> dict[str, str]:
    """For each observed key that has one, the key of its next value."""
    by_word = {_word(key): key for key in keys}
    by_rest = {found[3]: key for key in keys if (found := _parse(key))[0] == "next_observations"}
    pairs = {}
    for key in observed:
        role, _, _, rest = _parse(key)
        own = by_word.get(f"next{_word(key)}") or by_word.get(f"{_word(key)}next")
        if following := own or (role == "observations" and by_rest.get(rest)):
            pairs[key] = following
    return pairs


def _word(name: str) -> str:
    return "".join(filter(str.isalnum, name.lower()))


def plain(name: str) -> str:
    """Without what people type differently: case, spaces around it, and Unicode's variants."""
    return unicodedata.normalize("NFKC", name).strip().casefold()
