"""`mdp-order export`: order-K transitions for offline RL. Starts no server."""

import argparse
import importlib
import runpy
import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

from orderlib.errors import InputError, OrderWarning

if TYPE_CHECKING:
    from orderlib.export import Reward


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("path", type=Path, metavar="PATH", help="a cohort's folder, file or zip")
    parser.add_argument("--order", type=int, required=True, metavar="K", help="steps of history")
    parser.add_argument("--out", type=Path, required=True, metavar="FILE.npz", help="write the arrays there")
    parser.add_argument("--config", type=Path, metavar="FILE", help="settings, as TOML")
    parser.add_argument(
        "--reward",
        metavar="FILE.py:FUNCTION",
        help="your reward(state, action, next_state), from a file or a module (default: the glucose reward)",
    )


def run(args: argparse.Namespace) -> int:
    from orderlib.export import export_transitions

    reward = None if args.reward is None else load_reward(args.reward)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", OrderWarning)
        transitions = export_transitions(args.path, args.order, args.out, reward=reward, config=args.config)
    for warning in caught:
        print(f"Warning: {warning.message}", file=sys.stderr)
    print(transitions)
    print(
        f"Observations have {len(transitions.observation_names)} columns. The action is "
        f"{transitions.action_space}, of size {transitions.action_size}. The arrays are in {args.out}."
    )
    return 0


def load_reward(name: str) -> "Reward":
    """The function that FILE.py:FUNCTION or MODULE:FUNCTION names. This runs the file's code."""
    home, _, function = name.rpartition(":")
    if not home or not function.isidentifier():
        raise InputError(f"--reward {name} names no function. Write FILE.py:FUNCTION or MODULE:FUNCTION.")
    try:
        names = runpy.run_path(home) if home.endswith(".py") else vars(importlib.import_module(home))
    except Exception as error:
        hint = "" if home.endswith(".py") else " For a file, write its name with .py."
        raise InputError(
            f"The reward's {home} cannot be loaded: {type(error).__name__}: {error}.{hint}"
        ) from error
    if not callable(names.get(function)):
        raise InputError(f"{home} has no function called {function}. Correct the name after --reward.")
    reward: Reward = names[function]
    return reward
