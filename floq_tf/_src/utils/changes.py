"""Whether a setting may change once training has begun. Each says so in its annotation:

    log_interval: Annotated[Count, ALWAYS] = 5_000

That decides the check, its message, and the table in docs/runs.md. Without a rule it may not.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from floq_tf._src.utils.errors import InputError
from floq_tf._src.utils.settings import Entries, Entry


class StepsDone(NamedTuple):
    """The steps done so far."""

    offline: int
    online: int = 0


@dataclasses.dataclass(frozen=True)
class Rule:
    text: str  # Completes "It may change ...".
    allows: Callable[[Any, Any, StepsDone], bool]  # From the old value to the new.


ALWAYS = Rule("at any time", lambda old, new, done: True)
UNTIL_ONLINE = Rule("until the run is online", lambda old, new, done: not done.online)
SCORING = "scoring"  # Beside a rule: evaluations before and after a change are not comparable.


def rule_of(entry: Entry) -> Rule | None:
    return next((mark for mark in entry.marks if isinstance(mark, Rule)), None)


def check(old: Entries, new: Entries, done: StepsDone, holder: str, advice: str) -> list[str]:
    """The names of the settings that differ, if all of them may. `holder` has the old ones."""
    changed = [name for name in old if name in new and old[name].text != new[name].text]
    refused = []
    for name in changed:
        rule = rule_of(new[name])
        if not (rule and rule.allows(old[name].value, new[name].value, done)):
            limit = f". It may change only {rule.text}." if rule else ""
            refused.append(f"  {name} = {new[name].text}, but it has {old[name].text}{limit}")
    if refused:
        heading = f"These settings do not fit {holder}, now at step {sum(done)}:"
        raise InputError("\n".join([heading, *refused, advice]))
    return changed
