"""`mdp-order study`: how often each method finds the true order of simulated models."""

import argparse
from pathlib import Path

from orderlib.files import absolute
from orderlib.flows.execution.terminal import show

DESIGN = ("preset", "seed", "models", "sizes", "methods", "replications")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--preset",
        choices=("quick", "accuracy", "rivals"),
        default="quick",
        help="The set of models, sizes and methods to run. The default is quick.",
    )
    add(
        "--models",
        nargs="+",
        metavar="NAME",
        help="Run these models instead of the preset's, such as model1-p3 lag3.",
    )
    add("--sizes", nargs="+", metavar="NxT", help="The numbers of patients and steps, such as 6x450.")
    add(
        "--methods",
        nargs="+",
        metavar="NAME",
        help="The methods to run, out of debiased, plugin, plugin-forest, sequential and bic.",
    )
    add(
        "--replications",
        type=int,
        metavar="N",
        help="The number of replications for each model, size and method.",
    )
    add(
        "--seed",
        type=int,
        default=1000,
        metavar="N",
        help="The seed of the first replication. The default is %(default)s.",
    )
    add("--out", type=Path, metavar="DIR", help="Also write the tables and the figure to this folder.")
    add(
        "--dask",
        metavar="local|ADDRESS",
        help="Run on a Dask cluster instead of threads: a local one, or the scheduler at this address.",
    )


def run(args: argparse.Namespace) -> int:
    from orderlib.flows.commands.presenting import show_links
    from orderlib.flows.commands.run import check_out
    from orderlib.flows.execution.parallel import check_dask, task_runner
    from orderlib.flows.servers.session import session
    from orderlib.study.batches import plan_study
    from orderlib.study.summary import as_markdown

    design = {name: getattr(args, name) for name in DESIGN}
    plan_study(**design)
    check_out(args.out)
    check_dask(args.dask)
    with session(flow="orderlib.flows.simulation"):
        from orderlib.flows.simulation import simulation_study

        study = simulation_study.with_options(task_runner=task_runner(args.dask))
        summary, logged = study(design, args.out and absolute(args.out))

    show(f"\nSimulated data. The last columns give the distribution of k̂ − k₀.\n\n{as_markdown(summary)}\n")
    return show_links(logged, with_report=False)
