"""The time of `estimate_order` against a released version, in one run. Run it on an idle machine.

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
#: Reading and imports are not timed. The system stops the process at the limit of CPU seconds.
_ALONE = """
import json, os, resource, sys, time
path, config, cores, limit = json.loads(sys.argv[1])
if limit:
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    resource.setrlimit(resource.RLIMIT_CPU, (limit, limit))
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
import lightgbm, numpy as np, orderlib
from orderlib import InputError, estimate_order
data = list(np.load(path).values()) if path.endswith(".npz") else [orderlib.read_cohort(path, config)]
cpu, wall, found = time.process_time(), time.perf_counter(), {}
try:
    found["order"] = estimate_order(*data, n_jobs=cores).order
except InputError:
    found["order"] = "refused"
found.update(cpu=time.process_time() - cpu, wall=time.perf_counter() - wall)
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
        request = json.dumps([str(path), config and str(config), cores, limit])
        environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
        command = [python, "-W", "ignore", "-c", _ALONE, request]
        done = subprocess.run(command, cwd=code or folder, env=environment, stdout=subprocess.PIPE, text=True)
    if limit and done.returncode < 0:
        return None
    done.check_returncode()
    return json.loads(done.stdout.splitlines()[-1])


def median_run(name: str, released: bool, cores: int, options: argparse.Namespace) -> Row | None:
    """Of the repeats, the run with the median CPU time; None if one was stopped."""
    data: Simulated | Path
    if name in COHORTS:
        data = options.data / name
    elif name in WIDTHS:
        data = wide_second_lag(np.random.default_rng(0), 100, 50, WIDTHS[name])
    else:
        data = simulate("model1-p3")
    code, python = (None, options.python) if released else (ROOT, sys.executable)
    found, limit = [], options.limit if name in WIDTHS else None
    for _ in range(options.repeats):
        if (run := alone(data, code, python, COHORTS.get(name), cores, limit)) is None:
            return None
        found.append(run)
    return sorted(found, key=lambda run: run["cpu"])[len(found) // 2]


def _cells(run: Row | None) -> tuple[str, ...]:
    return (f"{run['cpu']:.2f}", f"{run['wall']:.2f}", str(run["order"])) if run else ("stopped", "", "")


def _ratio(one: Row | None, other: Row | None) -> str:
    return f"{one['cpu'] / other['cpu']:.2f}" if one and other else "unknown"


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
    print_head("Case", "Cores", "CPU s", "Wall s", "Order", "Release: CPU s", "Wall s", "Order", "CPU ratio")
    now = {}
    for name in options.cases:
        for cores in [] if name in absent else options.cores:
            now[name, cores], then = (
                median_run(name, released, cores, options) for released in (False, True)
            )
            print_row(name, cores, *_cells(now[name, cores]), *_cells(then), _ratio(now[name, cores], then))
    print()
    for name in absent:
        print(f"Skipped {name}: there is no folder {options.data / name}. Name its parent with --data.")
    for cores in options.cores if set(WIDTHS) <= set(options.cases) else []:
        few, many = (now[name, cores] for name in WIDTHS)
        print(f"On {cores} core(s), the CPU ratio of 300 variables to 30 is {_ratio(many, few)}.")


if __name__ == "__main__":
    main()
