"""Set up mdp-order in `.venv`, if that is not done yet, and run one command in it.

python3 start.py demo      any mdp-order command, with its options
python3 start.py test      all default tests, in two processes
python3 start.py test ...  pytest with these arguments
"""

import hashlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = ROOT / ".venv"
PROGRAMS = ENVIRONMENT / ("Scripts" if os.name == "nt" else "bin")
PYTHON = str(PROGRAMS / "python")
PINS = "constraints.txt"
# The tests of one file share their fixtures, so a file stays in one process.
WHOLE_RUN = ["--numprocesses", "2", "--dist", "loadfile"]


def set_up(with_tests: bool) -> None:
    """Install the project at its tested versions, again only if its requirements or its location changed."""
    stamp = ENVIRONMENT / "installed"
    inputs = b"".join((ROOT / name).read_bytes() for name in ("pyproject.toml", "setup.py", PINS))
    project = ".[dev]" if with_tests else "."
    wanted = hashlib.sha256(bytes(ROOT) + inputs).hexdigest() + project
    # An install with the tests' packages also serves a command that needs none.
    if stamp.exists() and stamp.read_text().startswith(wanted):
        return
    stamp.unlink(missing_ok=True)
    print(f"Installing mdp-order into {ENVIRONMENT}. This happens once.", file=sys.stderr)
    pinned = ["--quiet", "--constraint", PINS]
    steps = [
        [PYTHON, "-m", "pip", "install", *pinned, "--disable-pip-version-check", "uv"],
        [PYTHON, "-m", "uv", "pip", "install", *pinned, "--build-constraint", PINS, "--editable", project],
    ]
    # An environment keeps the Python that made it, whichever one runs this file later.
    if not all(shutil.which(str(PROGRAMS / name)) for name in ("python", "pip")):
        steps.insert(0, [sys.executable, "-m", "venv", str(ENVIRONMENT)])
    variables = {"UV_COMPILE_BYTECODE": "1", **os.environ, "VIRTUAL_ENV": str(ENVIRONMENT)}
    for step in steps:
        if subprocess.call(step, cwd=ROOT, env=variables):
            sys.exit(stopped_at(step))
    stamp.write_text(wanted)


def stopped_at(step: "list[str]") -> str:
    return (
        f"Set-up stopped at: {' '.join(step)}\n"
        "Mend the fault above and run the command again.\n"
        f"The versions in {PINS} are for Python 3.11 to 3.14. If a newer Python cannot install them:\n"
        f"- delete {ENVIRONMENT} and start with an older one, as in `python3.14 start.py`; or\n"
        f"- take untested versions with `{PYTHON} -m pip install -e {ROOT}`, "
        f"and run `{PROGRAMS / 'mdp-order'}` in place of start.py."
    )


def main(arguments: "list[str]") -> None:
    if sys.version_info[:2] < (3, 11):  # noqa: UP036 (any Python may run this file)
        sys.exit(f"mdp-order needs Python 3.11 or later; this is {sys.version.split()[0]}.")
    testing = arguments[:1] == ["test"]
    set_up(with_tests=testing)
    if testing:
        # -P keeps the current folder off the path, so flows/ and tasks/ import only as they are installed.
        command = [PYTHON, "-P", "-m", "pytest", *(arguments[1:] or WHOLE_RUN)]
    else:
        command = [str(PROGRAMS / "mdp-order"), *arguments]
    if os.name == "nt":
        sys.exit(subprocess.call(command))
    os.execv(command[0], command)


if __name__ == "__main__":
    try:
        main(sys.argv[1:])
    except KeyboardInterrupt:
        sys.exit("Stopped.")
