"""`mdp-order export`: the recommended state, or the last K steps, for offline RL. Starts no server."""

import argparse
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

from orderlib.errors import OrderWarning
from orderlib.flows.execution.terminal import show, warn
from orderlib.phrases import counted, joined

if TYPE_CHECKING:
    from orderlib.export import Transitions


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("path", type=Path, metavar="PATH", help="a cohort's folder, file or zip")
    parser.add_argument("--result", type=Path, metavar="DIR", help="write the state that this run recommends")
    parser.add_argument("--order", type=int, metavar="K", help="steps of history (default: the result's)")
    parser.add_argument("--out", type=Path, required=True, metavar="FILE.npz", help="write the arrays there")
    parser.add_argument("--config", type=Path, metavar="FILE", help="TOML settings, over the result's")
    parser.add_argument(
        "--reward",
        metavar="NAME|FILE.py:FUNCTION",
        help="a column of the data, or your reward(state, action, next_state) from a file or a module "
        "(default: the glucose reward)",
    )
    parser.add_argument("--terminal", metavar="NAME", help="the variable that marks a true end such as death")
    parser.add_argument("--terminal-reward", type=float, metavar="R", help="add this reward at a true end")
    parser.add_argument(
        "--holes",
        choices=("mark", "drop"),
        help="flag a hole and keep its step (default with --result), or leave the step out",
    )
    parser.add_argument(
        "--timing",
        choices=("decision", "same-step"),
        default="decision",
        help="pair an action with the state that was complete before it (default), or with its own step's",
    )


def run(args: argparse.Namespace) -> int:
    from orderlib.estimate.advice import ADJUSTMENT_WORDS
    from orderlib.export import export_transitions
    from orderlib.export.rewards import named_reward

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", OrderWarning)
        transitions = export_transitions(
            args.path,
            args.order,
            args.out,
            result=args.result,
            reward=named_reward(args.reward),
            config=args.config,
            holes=args.holes,
            terminal=args.terminal,
            terminal_reward=args.terminal_reward,
            timing=args.timing,
        )
    for warning in caught:
        warn(str(warning.message))
    show(str(transitions))
    if args.result:
        causes = [ADJUSTMENT_WORDS[cause] for cause in transitions.given]
        beside = f", with {joined(causes)}" if causes else ""
        show(
            f"The state is {counted(transitions.order, 'step')}{beside}. The file has each column's formula."
        )
    show(_timing(transitions))
    if ends := int(transitions.terminals.sum()):
        show(f"Episodes with a true end: {ends:,}.")
    show(
        f"Observations have {len(transitions.observation_names)} columns. The action is "
        f"{transitions.action_space}, of size {transitions.action_size}. The arrays are in {args.out}."
    )
    return 0


def _timing(transitions: "Transitions") -> str:
    if not transitions.moved_actions:
        return f"Timing: {transitions.timing}. Each action is paired with the state of its own step."
    return (
        f"Timing: {transitions.timing}. These actions are paired with the state of the step before, because "
        f"their own step holds later readings: {joined(transitions.moved_actions)}."
    )
