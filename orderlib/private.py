"""Makes folders private to the user's account."""

import os
import re
import subprocess
import sys
import warnings
from functools import cache
from pathlib import Path

#: The system and the administrators, who are to Windows what root is elsewhere.
PRIVILEGED = ("S-1-5-18", "S-1-5-32-544")


def make_private(folder: Path) -> None:
    """Shut other accounts out of a folder, and out of all that it holds now or later."""
    if sys.platform != "win32":
        folder.chmod(0o700)
    else:
        _restrict(folder, folder.stat().st_ino)


@cache
def _restrict(folder: Path, identity: int) -> None:
    """Set a Windows access control list, which `chmod` does not touch. That is slow, so do it once."""
    try:
        grants = [f"*{account}:(OI)(CI)F" for account in (_own_account(), *PRIVILEGED)]
        _run("icacls", str(folder), "/inheritance:r", "/grant:r", *grants)
    except (OSError, subprocess.CalledProcessError):
        warnings.warn(
            "The workspace could not be made private, so other accounts may be able to read patient data in "
            "it. Set MDP_ORDER_HOME to a folder of your own on an NTFS drive.",
            stacklevel=1,
        )


@cache
def _own_account() -> str:
    """The account's security identifier, which unlike its name is the same in every language."""
    found = re.search(rb'"(S-1-[\d-]+)"\s*$', _run("whoami", "/user", "/fo", "csv", "/nh"))
    if not found:
        raise OSError("whoami named no account")
    return found[1].decode()


def _run(program: str, *arguments: str) -> bytes:
    """Run Windows's own program, not one of that name from Git or from the current folder."""
    path = Path(os.environ.get("SYSTEMROOT", r"C:\Windows"), "System32", f"{program}.exe")
    return subprocess.run(
        [path, *arguments], stdin=subprocess.DEVNULL, capture_output=True, check=True
    ).stdout
