"""Set up mdp-order in `.venv`, if that is not done yet, and run one command in it.

python3 start.py demo      any mdp-order command, with its options
python3 start.py test      the tests; further arguments go to pytest
"""

import hashlib
import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = ROOT / ".venv"
PROGRAMS = ENVIRONMENT / ("Scripts" if os.name == "nt" else "bin")


def set_up(with_tests: bool) -> None:
    """Install the project, again only if its requirements or its location changed."""
    stamp = ENVIRONMENT / ("installed-dev" if with_tests else "installed")
    wanted = hashlib.sha256(bytes(ROOT) + (ROOT / "pyproject.toml").read_bytes()).hexdigest()
    if stamp.exists() and stamp.read_text() == wanted:
        return
    print(f"Installing mdp-order into {ENVIRONMENT}. This happens once.", file=sys.stderr)
    python = str(PROGRAMS / "python")
    project = ".[dev]" if with_tests else "."
    steps = [
        [sys.executable, "-m", "venv", str(ENVIRONMENT)],
        [python, "-m", "pip", "install", "--quiet", "--disable-pip-version-check", "uv"],
        [python, "-m", "uv", "pip", "install", "--quiet", "--compile-bytecode", "--editable", project],
    ]
    for step in steps:
        if subprocess.call(step, cwd=ROOT, env={**os.environ, "VIRTUAL_ENV": str(ENVIRONMENT)}):
            sys.exit(f"Set-up stopped at: {' '.join(step)}\nMend the fault above and run the command again.")
    stamp.write_text(wanted)


def main(arguments: list[str]) -> None:
    if sys.version_info[:2] < (3, 11):  # noqa: UP036 (any Python may run this file)
        sys.exit(f"mdp-order needs Python 3.11 or later; this is {sys.version.split()[0]}.")
    testing = arguments[:1] == ["test"]
    set_up(with_tests=testing)
    program = str(PROGRAMS / ("pytest" if testing else "mdp-order"))
    command = [program, *(arguments[1:] if testing else arguments)]
    if os.name == "nt":
        sys.exit(subprocess.call(command))
    os.execv(program, command)


if __name__ == "__main__":
    main(sys.argv[1:])
