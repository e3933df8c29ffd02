"""A whole `run` on many short, wide stays whose memory fades: its CPU time a row, and its peak memory.

python benchmarks/stays.py [--stays 500 20000] [--servers]
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import polars as pl
import psutil
from runs import positive, print_head, print_row

STEPS, STATES = 13, 46
#: Seconds between two looks at the processes.
_INTERVAL = 0.2


def write_stays(folder: Path, stays: int) -> None:
    """Each state is a slow process that is read with noise, so that no order is exact. One is treated."""
    rng = np.random.default_rng(0)
    hidden, noise = rng.normal(size=(2, stays, STEPS, STATES))
    treated = rng.logistic(size=(stays, STEPS))
    hidden[:, 0] /= np.sqrt(1 - 0.9**2)
    for step in range(STEPS):
        if step > 0:
            hidden[:, step] += 0.9 * hidden[:, step - 1]
            hidden[:, step, 0] -= 0.5 * treated[:, step - 1]
        treated[:, step] = treated[:, step] < hidden[:, step, 0] + 2 * noise[:, step, 0]
    keys = {"patient": np.repeat(np.arange(stays), STEPS), "time": np.tile(np.arange(STEPS), stays)}
    values = {f"state{j}": 50 + 2 * (hidden[..., j] + 2 * noise[..., j]).ravel() for j in range(STATES)}
    folder.mkdir()
    table = pl.DataFrame(keys | values | {"treated": treated.ravel().astype(int)})
    table.write_csv(folder / "stays.csv", float_precision=2)
    variables = [*(f"{name} = {{}}" for name in values), 'treated = { role = "action" }']
    settings = ['preset = "none"', 'step = "1h"', 'time_format = "hours"', "[variables]", *variables]
    (folder / "mdp-order.toml").write_text("\n".join(settings), encoding="utf-8")


def watch(command: list[str], folder: Path) -> tuple[float, float]:
    """The CPU seconds of a command and its servers, and the most gigabytes that they held together."""
    environment = os.environ | {"MDP_ORDER_HOME": str(folder / "workspace")}
    seconds, peak = dict[int, float](), 0
    with subprocess.Popen(command, cwd=folder, env=environment, stdout=subprocess.DEVNULL) as run:
        while run.poll() is None:
            try:
                family = [root := psutil.Process(run.pid), *root.children(recursive=True)]
                peak = max(peak, sum(each.memory_info().rss for each in family))
                seconds |= {each.pid: sum(each.cpu_times()[:2]) for each in family}
            except psutil.Error:  # One of them has just ended.
                pass
            time.sleep(_INTERVAL)
    if run.returncode:
        raise subprocess.CalledProcessError(run.returncode, command)
    return sum(seconds.values()), peak / 1e9


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--stays", nargs="+", type=positive, default=[500, 20_000], metavar="N")
    parser.add_argument("--servers", action="store_true", help="run with Prefect and MLflow")
    options = parser.parse_args()
    print_head("Stays", "Advice", "CPU s", "CPU ms a row", "Peak GB")
    for stays in options.stays:
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch)
            write_stays(folder / "cohort", stays)
            command = [str(Path(sys.executable).with_name("mdp-order")), "run", "cohort", "--out", "out"]
            cpu, peak = watch(command + ["--no-servers"] * (not options.servers), folder)
            advice = json.loads((folder / "out" / "result.json").read_bytes())["sufficient_order"]
        print_row(f"{stays:,}", advice, f"{cpu:.0f}", f"{1e3 * cpu / (stays * STEPS):.2f}", f"{peak:.2f}")


if __name__ == "__main__":
    main()
