"""`mdp-order demo`: write a simulated cohort of order 2, and do `run` on it."""

import argparse

from orderlib.flows.commands import run as run_command
from orderlib.flows.execution.terminal import tell


def add_arguments(parser: argparse.ArgumentParser) -> None:
    run_command.add_options(parser)


def run(args: argparse.Namespace) -> int:
    from filelock import FileLock

    from orderlib.cohort.demo import write_demo
    from orderlib.tasks.workspace.folder import Workspace

    workspace = Workspace.open()
    with FileLock(workspace.state / "demo.lock"):
        write_demo(workspace.demo)
    tell(f"Wrote a simulated cohort of order 2, as Ohio XML, to {workspace.demo}")
    return run_command.run(argparse.Namespace(**vars(args), path=workspace.demo))
