"""Set up mdp-order in `.venv`, if that is not done yet, and run one command in it.

python3 start.py demo      any mdp-order command, with its options
python3 start.py test      all default tests, in two processes
python3 start.py test ...  pytest with these arguments

On Windows, write `py` for `python3`.
"""

import hashlib
import os
import shutil
import signal
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = ROOT / ".venv"
WINDOWS = sys.platform == "win32"
PROGRAMS = ENVIRONMENT / ("Scripts" if WINDOWS else "bin")
PYTHON, PIP, COMMAND = (
    str(PROGRAMS / name) + (".exe" if WINDOWS else "") for name in ("python", "pip", "mdp-order")
)
PINS = "constraints.txt"
# The tests of one file share their fixtures, so a file stays in one process.
WHOLE_RUN = ["--numprocesses", "2", "--dist", "loadfile"]
# Windows allows a path 259 characters unless told otherwise, and Prefect's longest file needs the rest.
LONGEST_ROOT = 90


def set_up(with_tests: bool) -> None:
    """Install the project at its tested versions, again only if its requirements or its location changed."""
    stamp = ENVIRONMENT / "installed"
    inputs = b"".join((ROOT / name).read_bytes() for name in ("pyproject.toml", "setup.py", PINS))
    project = ".[dev]" if with_tests else "."
    wanted = hashlib.sha256(bytes(ROOT) + inputs).hexdigest() + project
    # An install with the tests' packages also serves a command that needs none.
    if stamp.exists() and stamp.read_text().startswith(wanted):
        return
    if WINDOWS:
        check_windows()
    stamp.unlink(missing_ok=True)
    print(f"Installing mdp-order into {ENVIRONMENT}. This happens once.", file=sys.stderr)
    pinned = ["--quiet", "--constraint", PINS]
    steps = [
        [PYTHON, "-m", "pip", "install", *pinned, "--disable-pip-version-check", "uv"],
        [PYTHON, "-m", "uv", "pip", "install", *pinned, "--build-constraint", PINS, "--editable", project],
    ]
    # An environment keeps the Python that made it, whichever one runs this file later.
    if not (shutil.which(PYTHON) and shutil.which(PIP)):
        steps.insert(0, [sys.executable, "-m", "venv", str(ENVIRONMENT)])
    variables = {"UV_COMPILE_BYTECODE": "1", **os.environ, "VIRTUAL_ENV": str(ENVIRONMENT)}
    for step in steps:
        if subprocess.call(step, cwd=ROOT, env=variables):
            sys.exit(stopped_at(step))
    stamp.write_text(wanted)


def check_windows() -> None:
    """Stop, with the cure, where the install would fail halfway."""
    if sysconfig.get_platform() != "win-amd64":
        sys.exit(
            "LightGBM has no package for this build of Python. Install the one called Windows 64-bit (x64), "
            "which Windows 11 on Arm runs too, and start with that."
        )
    if len(str(ROOT)) > LONGEST_ROOT and not allows_long_paths():
        sys.exit(
            f"The path {ROOT} is too long for Windows to install into. Move the folder to a path of at most "
            f"{LONGEST_ROOT} characters, or have the Windows setting LongPathsEnabled switched on."
        )


def allows_long_paths() -> bool:
    with tempfile.TemporaryDirectory() as folder:
        try:
            Path(folder, "x" * 255).touch()
        except OSError:
            return False
    return True


def stopped_at(step: "list[str]") -> str:
    return (
        f"Set-up stopped at: {' '.join(step)}\n"
        "Mend the fault above and run the command again.\n"
        f"The versions in {PINS} are for Python 3.11 to 3.14. If a newer Python cannot install them:\n"
        f"- delete {ENVIRONMENT} and start with an older one, as in `python3.14 start.py`; or\n"
        f"- take untested versions with `{PYTHON} -m pip install -e {ROOT}`, "
        f"and run `{COMMAND}` in place of start.py."
    )


def main(arguments: "list[str]") -> None:
    if sys.version_info[:2] < (3, 11):  # noqa: UP036 (any Python may run this file)
        sys.exit(f"mdp-order needs Python 3.11 or later; this is {sys.version.split()[0]}.")
    testing = arguments[:1] == ["test"]
    set_up(with_tests=testing)
    if testing:
        # -P keeps the current folder off the path, so flows/ and tasks/ import only as they are installed.
        command = [PYTHON, "-P", "-m", "pytest", *(arguments[1:] or WHOLE_RUN)]
        os.environ.setdefault("PYTHONUTF8", "1")  # The tests write their inputs as UTF-8 on every system.
    else:
        command = [COMMAND, *arguments]
    if WINDOWS:
        # Ctrl-C reaches the command too. Interrupted here, Python would kill it before its runs are closed.
        signal.signal(signal.SIGINT, lambda *_: None)
        sys.exit(subprocess.call(command))
    os.execv(command[0], command)


if __name__ == "__main__":
    try:
        main(sys.argv[1:])
    except KeyboardInterrupt:
        sys.exit("Stopped.")
