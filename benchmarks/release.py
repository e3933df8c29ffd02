"""The time of our whole analysis against a release's `estimate_order`, in one run. Run it on an idle machine.

For a real cohort our side is the order, its shares and the state with its scores, as `run` finds them. For
simulated arrays it is `estimate_order`. Reading and imports are not timed.

python benchmarks/release.py --python PATH [--data FOLDER] [--cases NAME ...] [--cores 1 2] [--repeats 1]
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from runs import Row, positive, print_head, print_row

from orderlib.simulate import simulate
from orderlib.simulate.pitfalls import wide_second_lag
from orderlib.simulate.process import Simulated

ROOT = Path(__file__).resolve().parents[1]
#: Each real cohort's folder, and its settings file.
COHORTS = {"t1d-uom": None, "mimic-iv-demo": ROOT / "examples" / "mimic-demo" / "settings.toml"}
WIDTHS = {"30-variables": 30, "300-variables": 300}
CASES = (*COHORTS, "small", *WIDTHS)
#: Estimates saved arrays or a cohort, with the code in the folder that it runs in or else the installed code.
#: The system stops the process at the limit of CPU seconds. `numbers` is a digest of all that was found.
_ALONE = """
import hashlib, json, os, resource, sys, time
path, config, cores, limit, is_ours = json.loads(sys.argv[1])
if limit:
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    resource.setrlimit(resource.RLIMIT_CPU, (limit, limit))
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
import lightgbm, numpy as np, orderlib
from orderlib import InputError, estimate_order
data = list(np.load(path).values()) if path.endswith(".npz") else [orderlib.read_cohort(path, config)]

def analyse():
    if not is_ours or path.endswith(".npz"):
        return estimate_order(*data, n_jobs=cores), None
    from orderlib.analysis.pipeline import Prepared, Runner, cohort_outcome, find_order_and_state
    prepared, settings = Prepared.of(data[0].cohort, data[0].settings), data[0].settings
    outcome = cohort_outcome(prepared.recorded, settings)
    return find_order_and_state(prepared, outcome, settings, Runner(cores))

cpu, wall = time.process_time(), time.perf_counter()
try:
    result, state = analyse()
except InputError:
    result = None
found = {"cpu": time.process_time() - cpu, "wall": time.perf_counter() - wall}
found["order"] = result.order if result else "refused"
if is_ours and result:
    parts = result.gamma.rows(), result.shares.level.tolist(), result.shares.spread.tolist(), state
    found["numbers"] = hashlib.sha256(repr(parts).encode()).hexdigest()
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
print(json.dumps({**found, "gigabytes": peak / 1e9}))
"""


def alone(
    data: Simulated | Path,
    code: Path | None = ROOT,
    python: str = sys.executable,
    config: Path | None = None,
    cores: int = 1,
    limit: int | None = None,
) -> Row | None:
    """`order`, `cpu`, `wall` and `gigabytes`, from a process of its own; None if a signal stopped it.

    With no `code`, the interpreter uses the version that it has installed.
    """
    with tempfile.TemporaryDirectory() as folder:
        if isinstance(data, Simulated):
            np.savez(path := Path(folder, "data.npz"), data.states, np.asarray(data.actions))
        else:
            path = data.resolve()
        request = json.dumps([str(path), config and str(config), cores, limit, code == ROOT])
        environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
        command = [python, "-W", "ignore", "-c", _ALONE, request]
        done = subprocess.run(command, cwd=code or folder, env=environment, stdout=subprocess.PIPE, text=True)
    if limit and done.returncode < 0:
        return None
    done.check_returncode()
    return json.loads(done.stdout.splitlines()[-1])


def median_runs(name: str, options: argparse.Namespace) -> dict[tuple[bool, int], Row | None]:
    """Ours and the release's run of median wall time, for each number of cores; None if one was stopped.

    They take turns, so that a change in the machine's speed falls on all alike.
    """
    data: Simulated | Path
    if name in COHORTS:
        data = options.data / name
    elif name in WIDTHS:
        data = wide_second_lag(np.random.default_rng(0), 100, 50, WIDTHS[name])
    else:
        data = simulate("model1-p3")
    sides = [(released, cores) for cores in options.cores for released in (False, True)]
    found, limit = {side: list[Row]() for side in sides}, options.limit if name in WIDTHS else None
    for repeat in range(options.repeats):
        for (released, cores), runs in found.items():
            code, python = (None, options.python) if released else (ROOT, sys.executable)
            if len(runs) == repeat and (run := alone(data, code, python, COHORTS.get(name), cores, limit)):
                runs.append(run)
    return {
        side: sorted(runs, key=lambda run: run["wall"])[len(runs) // 2]
        if len(runs) == options.repeats
        else None
        for side, runs in found.items()
    }


def _cells(run: Row | None) -> tuple[str, ...]:
    return (f"{run['cpu']:.2f}", f"{run['wall']:.2f}", str(run["order"])) if run else ("stopped", "", "")


def _ratio(one: Row | None, other: Row | None, measure: str = "cpu") -> str:
    return f"{one[measure] / other[measure]:.2f}" if one and other else "unknown"


def _print_gains(now: dict[tuple[str, int], Row | None]) -> None:
    for (name, cores), many in now.items():
        if cores > 1 and many and (one := now.get((name, 1))):
            numbers = "identical" if one.get("numbers") == many.get("numbers") else "DIFFERENT"
            gain = _ratio(one, many, "wall")
            print(f"{name}: {cores} cores are {gain} times as fast as one; {numbers} numbers.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    add = parser.add_argument
    add("--python", required=True, metavar="PATH", help="an interpreter that has the release installed")
    add("--data", type=Path, default=ROOT.parent / "shared" / "data", help="holds " + " and ".join(COHORTS))
    add("--cases", nargs="+", choices=CASES, default=CASES, metavar="NAME", help=", ".join(CASES))
    add("--cores", nargs="+", type=positive, default=[1, 2], metavar="N", help="default: 1 2")
    add("--repeats", type=positive, default=1, metavar="N", help="default: 1")
    add("--limit", type=positive, default=120, metavar="S", help="CPU seconds for a wide case (default: 120)")
    options = parser.parse_args()
    if not (python := shutil.which(options.python)):
        parser.error(f"{options.python} is not an interpreter.")
    # A resolved link would leave its virtual environment.
    options.python = str(Path(python).absolute())
    absent = [name for name in options.cases if name in COHORTS and not (options.data / name).is_dir()]
    measures = ("CPU s", "Wall s", "Order")
    print_head(
        "Case", "Cores", *measures, *(f"Release: {each}" for each in measures), "CPU ratio", "Wall ratio"
    )
    now = {}
    for name in (name for name in options.cases if name not in absent):
        runs = median_runs(name, options)
        for cores in options.cores:
            ours, then = runs[False, cores], runs[True, cores]
            now[name, cores] = ours
            print_row(
                name, cores, *_cells(ours), *_cells(then), _ratio(ours, then), _ratio(ours, then, "wall")
            )
    print()
    _print_gains(now)
    for name in absent:
        print(f"Skipped {name}: there is no folder {options.data / name}. Name its parent with --data.")
    for cores in options.cores if set(WIDTHS) <= set(options.cases) else []:
        few, many = (now[name, cores] for name in WIDTHS)
        print(f"On {cores} core(s), the CPU ratio of 300 variables to 30 is {_ratio(many, few)}.")


if __name__ == "__main__":
    main()
