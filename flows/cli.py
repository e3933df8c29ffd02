"""The `mdp-order` command. Its modules load their libraries only when they run, so `--help` is quick."""

import argparse
import os
import signal
import sys
import traceback
from collections.abc import Sequence
from importlib.metadata import version
from types import FrameType

from orderlib.errors import InputError
from orderlib.flows.commands import cache, check, demo, export, run, schedule, study, ui
from orderlib.flows.execution.terminal import tell
from orderlib.tasks.runtime.failures import EXIT_FAULT, AliasedFailure, as_failure

COMMANDS = {
    "demo": (demo, "Simulate 12 patients of order 2, and do a run on their files."),
    "run": (run, "Find how much history a cohort needs, write a report, and log it to MLflow."),
    "check": (check, "Read a cohort, and show what was found and dropped. No server starts."),
    "ui": (ui, "Start the MLflow UI for this workspace, and print its links."),
    "schedule": (schedule, "Keep every cohort under a folder up to date."),
    "study": (study, "Measure how often each method finds the true order of simulated data."),
    "export": (export, "Write states, actions and rewards for offline reinforcement learning."),
    "cache": (cache, "Show the size of the cache, or clear it."),
}


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="mdp-order",
        description="Estimate the Markov order of a decision process from health records.",
        epilog="Runs and the cache are kept in the folder MDP_ORDER_HOME, by default ./.mdp-order.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {version('mdp-order')}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, (module, summary) in COMMANDS.items():
        # An abbreviation that works today would stop working when a similar option is added.
        module.add_arguments(commands.add_parser(name, help=summary, description=summary, allow_abbrev=False))
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command. Exit 0 on success, 2 for input or settings that need mending, and 1 otherwise."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # Not every locale has Π and Ω.
    args = build_parser().parse_args(arguments)
    earlier_handler = signal.signal(signal.SIGTERM, _interrupt)
    try:
        return COMMANDS[args.command][0].run(args)
    except KeyboardInterrupt:
        tell("Stopped. The same command resumes from the work that was finished.")
        return EXIT_FAULT
    except BrokenPipeError:  # The reader, such as `head`, has gone.
        return EXIT_FAULT
    except Exception as error:
        return _report(error)
    finally:
        signal.signal(signal.SIGTERM, earlier_handler)
        _drop_unwritable_output()


def _drop_unwritable_output() -> None:
    """Discard output that cannot be written. Python would retry at exit, and then exit with 120."""
    try:
        print(end="", flush=True)
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _interrupt(number: int, frame: FrameType | None) -> None:
    """Treat SIGTERM as Ctrl-C, so that runs are closed and servers stopped."""
    raise KeyboardInterrupt


def _report(error: Exception) -> int:
    failure = as_failure(error)
    if not failure.explained and failure.original:
        tell("".join(traceback.format_exception(failure.original)))
    # The user's own terminal may see the offending value, or a path with a name in it, which no record does.
    shown: Exception = failure
    if isinstance(failure.original, InputError):
        shown = failure.original
    elif isinstance(failure, AliasedFailure) and failure.original:
        shown = as_failure(failure.original)
    tell(f"Error: {shown}")
    return failure.exit_code
