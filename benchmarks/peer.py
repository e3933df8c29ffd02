"""tigramite's tests beside our analysis, on the study's models. It is under the GPL, so no dependency.

pip install tigramite dcor
python benchmarks/peer.py [--methods NAME ...] [--models NAME ...] [--seeds 10] [--first-seed 1000]
                          [--size PATIENTS STEPS] [--max-order 6] [--limit 30]
"""

import argparse
import signal
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from runs import positive, print_head, print_row
from threadpoolctl import threadpool_limits

from orderlib import estimate_order, select_state
from orderlib.estimate.settings import EstimatorSettings
from orderlib.simulate import simulate
from orderlib.simulate.models import MODELS
from orderlib.simulate.process import Simulated

K = EstimatorSettings().max_order
#: The chance of any false link. Without this correction the longest of many links is mostly noise.
LEVEL = 0.01
#: A peer is stopped after this much CPU time. Its cost grows with the square of the variables.
PEER_SECONDS = 30
#: GPDC's p-values come from so many draws under the null. Its default of 500 cannot resolve LEVEL / links.
NULL_DRAWS = 5000
_HOLE = 1e9

Method = Callable[[Simulated, int], int | None]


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


def ours(data: Simulated, max_order: int = K) -> int | None:
    """The order, its shares and the state."""
    select_state(data.states, data.actions, context=data.context, max_order=max_order)
    return estimate_order(data.states, data.actions, context=data.context, max_order=max_order).order


def pcmci(data: Simulated, max_order: int = K) -> int:
    """Each link is tested by partial correlation, given the parents that a first search finds."""
    from tigramite.independence_tests.parcorr import ParCorr

    return _longest_link(data, max_order, ParCorr(), full=False)


def fullci(data: Simulated, max_order: int = K) -> int:
    """Each link is tested by partial correlation, given the whole past of every variable."""
    from tigramite.independence_tests.parcorr import ParCorr

    return _longest_link(data, max_order, ParCorr(), full=True)


def fullci_gpdc(data: Simulated, max_order: int = K) -> int:
    """The same, by the distance correlation of the residuals of two Gaussian processes."""
    return _longest_link(data, max_order, _gpdc(), full=True)


@cache
def _gpdc() -> Any:
    """One test for all runs, which keeps its null distribution for each sample size."""
    from tigramite.independence_tests.gpdc import GPDC

    return GPDC(sig_samples=NULL_DRAWS, seed=0)


def _longest_link(data: Simulated, max_order: int, test: Any, full: bool) -> int:
    """The longest lag of a significant link from a state or action into a state, and at least 1."""
    from tigramite.data_processing import DataFrame
    from tigramite.pcmci import PCMCI

    x = np.dstack([part for part in (data.states, data.actions) if part is not None])
    values = x if data.context is None else np.dstack([x, data.context])
    holes = _HOLE if np.isnan(values).any() else None
    frame = DataFrame(np.nan_to_num(values, nan=_HOLE), missing_flag=holes, analysis_mode="multiple")
    # Its tests need twice the longest lag, and one step more.
    longest, p = min(max_order, (values.shape[1] - 1) // 2), data.states.shape[2]
    search = PCMCI(frame, test)
    if full:
        # FullCI's tests do not depend on one another, so it is spared those that cannot change the order.
        older = {(i, -lag): "-?>" for i in range(x.shape[2]) for lag in range(2, longest + 1)}
        links = {j: older if j < p else {} for j in range(values.shape[2])}
        found = search.run_fullci(link_assumptions=links, tau_min=1, tau_max=longest)
    else:
        found = search.run_pcmci(tau_min=1, tau_max=longest)
    p_values = found["p_matrix"][: x.shape[2], :p, 1:]
    return 1 + int(np.flatnonzero((p_values < LEVEL / p_values.size).any(axis=(0, 1))).max(initial=0))


def measure(method: Method, name: str, options: argparse.Namespace) -> None:
    """The CPU time is the median, so that it leaves out what only a first run pays for."""
    orders, seconds = [], []
    for seed in range(options.first_seed, options.first_seed + options.seeds):
        data, started = simulate(name, options.size[0], options.size[1], seed), time.process_time()
        try:
            with threadpool_limits(1), cpu_limit(options.limit):
                orders.append(str(method(data, options.max_order)))
        except ValueError:  # Too few rows are complete for one of its tests.
            orders.append("failed")
        except TimeoutError:
            orders.append("stopped")
        seconds.append(time.process_time() - started)
        if orders[-1] == "stopped":
            break
    right = f"{orders.count(str(MODELS[name].order))} of {len(orders)}"
    print_row(name, method.__name__, right, " ".join(orders), f"{np.median(seconds):.2f}")


def main() -> None:
    finite = [name for name, model in MODELS.items() if model.order and model.order <= K]
    methods: dict[str, Method] = {each.__name__: each for each in (ours, pcmci, fullci, fullci_gpdc)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    add = parser.add_argument
    add("--methods", "--peers", nargs="+", choices=methods, default=["pcmci", "fullci"])
    add("--models", nargs="+", choices=finite, default=finite, metavar="NAME")
    add("--seeds", type=positive, default=10)
    add("--first-seed", type=int, default=1000)
    add("--size", nargs=2, type=positive, default=(None, None), metavar="N", help="default: the model's own")
    add("--max-order", type=positive, default=K, help="for every method")
    add("--limit", type=positive, default=PEER_SECONDS, metavar="S", help="CPU seconds for one run")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    print_head("Model", "Method", "Right", "Orders found", "CPU s per run")
    for name in options.models:
        for method in options.methods:
            measure(methods[method], name, options)


if __name__ == "__main__":
    main()
