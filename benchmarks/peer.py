"""tigramite's PCMCI and FullCI, with ParCorr, on the study's models. It is under the GPL, so no dependency.

pip install tigramite
python benchmarks/peer.py [--peers pcmci fullci] [--models NAME ...] [--seeds 10] [--first-seed 1000]
"""

import argparse
import signal
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from runs import positive, print_head, print_row
from threadpoolctl import threadpool_limits

from orderlib.estimate.settings import EstimatorSettings
from orderlib.simulate import simulate
from orderlib.simulate.models import MODELS
from orderlib.simulate.process import Simulated

K = EstimatorSettings().max_order
#: The chance of any false link. Without this correction the longest of many links is mostly noise.
LEVEL = 0.01
#: A peer is stopped after this much CPU time. Its cost grows with the square of the variables.
PEER_SECONDS = 30
_HOLE = 1e9


@contextmanager
def cpu_limit(seconds: float) -> Iterator[None]:
    def stop(*_: object) -> None:
        raise TimeoutError

    signal.signal(signal.SIGPROF, stop)
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def pcmci(data: Simulated) -> int:
    """Each link is tested given the parents that a first search finds."""
    return _longest_link(data, "run_pcmci")


def fullci(data: Simulated) -> int:
    """Each link is tested given the whole past of every variable."""
    return _longest_link(data, "run_fullci")


def _longest_link(data: Simulated, method: str) -> int:
    """The longest lag of a significant link from a state or action into a state, and at least 1."""
    from tigramite.data_processing import DataFrame
    from tigramite.independence_tests.parcorr import ParCorr
    from tigramite.pcmci import PCMCI

    x = np.dstack([part for part in (data.states, data.actions) if part is not None])
    values = x if data.context is None else np.dstack([x, data.context])
    holes = _HOLE if np.isnan(values).any() else None
    frame = DataFrame(np.nan_to_num(values, nan=_HOLE), missing_flag=holes, analysis_mode="multiple")
    # Its tests need twice the longest lag, and one step more.
    longest = min(K, (values.shape[1] - 1) // 2)
    found = getattr(PCMCI(frame, ParCorr()), method)(tau_min=1, tau_max=longest)["p_matrix"]
    p_values = found[: x.shape[2], : data.states.shape[2], 1:]
    return 1 + int(np.flatnonzero((p_values < LEVEL / p_values.size).any(axis=(0, 1))).max(initial=0))


def measure(peer: Callable[[Simulated], int], name: str, seeds: range) -> None:
    started, orders = time.process_time(), []
    for seed in seeds:
        try:
            with threadpool_limits(1), cpu_limit(PEER_SECONDS):
                orders.append(str(peer(simulate(name, seed=seed))))
        except ValueError:  # Too few rows are complete for one of its tests.
            orders.append("failed")
        except TimeoutError:
            orders.append("stopped")
            break
    right, seconds = orders.count(str(MODELS[name].order)), (time.process_time() - started) / len(orders)
    print_row(name, peer.__name__, f"{right} of {len(orders)}", " ".join(orders), f"{seconds:.1f}")


def main() -> None:
    finite = [name for name, model in MODELS.items() if model.order and model.order <= K]
    peers = {peer.__name__: peer for peer in (pcmci, fullci)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", nargs="+", choices=peers, default=list(peers))
    parser.add_argument("--models", nargs="+", choices=finite, default=finite, metavar="NAME")
    parser.add_argument("--seeds", type=positive, default=10)
    parser.add_argument("--first-seed", type=int, default=1000)
    options = parser.parse_args()
    print_head("Model", "Peer", "Right", "Orders found", "CPU s per run")
    for name in options.models:
        for peer in options.peers:
            measure(peers[peer], name, range(options.first_seed, options.first_seed + options.seeds))


if __name__ == "__main__":
    main()
