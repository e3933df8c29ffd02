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
    parser.add_argument("path", type=Path, metavar="PATH", help="The cohort's folder, file or zip.")
    parser.add_argument(
        "--result",
        type=Path,
        metavar="DIR",
        help="The output folder of a run. Export the state that it selected, with its settings.",
    )
    parser.add_argument(
        "--order",
        type=int,
        metavar="K",
        help="Export the last K steps of every variable instead of the run's state.",
    )
    parser.add_argument(
        "--out", type=Path, required=True, metavar="FILE.npz", help="Write the arrays to this file."
    )
    parser.add_argument(
        "--config",
        type=Path,
        metavar="FILE",
        help="A TOML file of settings. With --result, it adds to the run's settings.",
    )
    parser.add_argument(
        "--reward",
        metavar="NAME|FILE.py:FUNCTION",
        help="A column of the data, or a function reward(state, action, next_state) in a file or a "
        "module. The default is the glucose reward.",
    )
    parser.add_argument(
        "--terminal",
        metavar="NAME",
        help="The variable, column or code that marks a true end, such as death.",
    )
    parser.add_argument("--terminal-reward", type=float, metavar="R", help="Add this reward at a true end.")
    parser.add_argument(
        "--holes",
        choices=("mark", "drop"),
        help="Keep a step that has a missing value and mark it, or drop the step. The default is mark "
        "with --result, and otherwise drop.",
    )
    parser.add_argument(
        "--timing",
        choices=("decision", "same-step"),
        default="decision",
        help="Pair an action with the state that was complete before it (decision, the default), or with "
        "the state of its own step, which may hold later readings.",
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
