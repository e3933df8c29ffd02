"""`mdp-order cache`: the size of the cache, and a way to clear it."""

import argparse

from orderlib.flows.execution.terminal import show


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--clear", action="store_true", help="Empty the cache. The runs in MLflow stay.")


def run(args: argparse.Namespace) -> int:
    from orderlib.tasks.workspace.cache import Cache
    from orderlib.tasks.workspace.folder import Workspace

    cache = Cache.of(Workspace.locate())
    size = f"{cache.size() / 1e6:,.1f} MB"
    if args.clear:
        cache.clear()
        show(f"Cleared {size} from {cache.folder}")
    else:
        show(f"{cache.folder} holds {size}, and may hold {cache.limit / 1e6:,g} MB (MDP_ORDER_CACHE_MB)")
    return 0
