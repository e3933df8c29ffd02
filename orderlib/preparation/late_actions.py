"""Actions that act a step late, as they do when row t holds the action of step t + 1."""

from collections.abc import Callable, Sequence

from orderlib.estimate.shares.left_out import Remembered
from orderlib.phrases import percent

#: A share this many times its noise level is too large for an equal one at lag 1 to have gone unseen.
_CLEAR = 3.0


def late_actions(
    remembered: Sequence[Remembered], actions: Sequence[str], remedy: Callable[[str], str]
) -> list[str]:
    """A warning for each action that informs at lag 2 and not at lag 1. `remedy` words how to shift it."""
    found = []
    for action in actions:
        links = [link for link in remembered if link.source == action]
        late = [link for link in links if link.lag == 2 and link.share > _CLEAR * link.noise]
        if late and not any(link.lag == 1 for link in links):
            link = max(late, key=lambda link: link.share)
            part = "the spread of " if link.kind == "spread" else ""
            found.append(
                f"The latest {action} informs no next state, while the one before it informs {part}"
                f"{link.target} ({percent(link.share)} of the squared error). If each row holds the action "
                f"of the step after it, {remedy(action)}. A real delay looks the same, and needs no shift: "
                "check how the rows were made."
            )
    return found
