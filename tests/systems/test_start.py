"""Setting up and starting on Windows and macOS, imitated: start.py, OpenMP, proxies and child processes."""

import os
import runpy
import signal
import subprocess
import sys
import sysconfig
from pathlib import Path
from urllib import request

import pytest

from orderlib.flows.servers.lifeline import start_child
from orderlib.tasks.runtime import environment
from orderlib.tasks.runtime.failures import as_failure

PROXY = "http://127.0.0.1:9"


@pytest.fixture
def start(monkeypatch):
    """The names in start.py, as they are on Windows."""
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "win32")
        names = runpy.run_path(str(Path(__file__).parents[2] / "start.py"))["main"].__globals__
    monkeypatch.setattr(sysconfig, "get_platform", lambda: "win-amd64")
    return names


def test_windows_on_arm_is_told_which_python_to_take(start, monkeypatch):
    monkeypatch.setattr(sysconfig, "get_platform", lambda: "win-arm64")
    with pytest.raises(SystemExit, match="x64"):
        start["check_windows"]()


def test_a_deep_clone_is_refused_only_where_paths_are_limited(start):
    start.update(ROOT=Path("x" * 120), allows_long_paths=lambda: True)
    start["check_windows"]()
    start.update(allows_long_paths=lambda: False)
    with pytest.raises(SystemExit, match="LongPathsEnabled"):
        start["check_windows"]()


def test_ctrl_c_is_left_to_the_command(start, monkeypatch):
    def interrupted(command):
        assert Path(command[0]).parts[-2:] == ("Scripts", "mdp-order.exe")
        signal.raise_signal(signal.SIGINT)
        return 1

    start.update(set_up=lambda with_tests: None)
    monkeypatch.setattr(subprocess, "call", interrupted)
    handler = signal.signal(signal.SIGINT, lambda *_: pytest.fail("start.py was interrupted"))
    try:
        with pytest.raises(SystemExit, match="1"):
            start["main"](["demo"])
    finally:
        signal.signal(signal.SIGINT, handler)


@pytest.mark.parametrize(
    ("system", "message", "cure"),
    [
        (
            "darwin",
            "dlopen(lib_lightgbm.dylib): Library not loaded: @rpath/libomp.dylib",
            "brew install libomp",
        ),
        ("win32", "Could not find module 'lib_lightgbm.dll' (or one of its dependencies)", "Redistributable"),
    ],
)
def test_a_missing_openmp_comes_with_its_cure(system, message, cure, monkeypatch):
    monkeypatch.setattr(sys, "platform", system)
    failure = as_failure(OSError(message))
    assert failure.explained and cure in str(failure)


@pytest.mark.parametrize("system", ["darwin", "win32"])
@pytest.mark.parametrize("own", [None, "http://127.0.0.1:8"])
def test_the_systems_proxy_and_its_exceptions_still_count(system, own, monkeypatch):
    variables = {
        "MLFLOW_TRACKING_URI": "https://inside.example",
        "PREFECT_API_URL": "https://outside.example",
    }
    with monkeypatch.context() as patch:
        patch.setattr(os, "environ", variables | ({"https_proxy": own} if own else {}))
        patch.setattr(sys, "platform", system)
        patch.setattr(environment, "scrub_logs", lambda: None)
        patch.setattr(request, "getproxies", lambda: request.getproxies_environment() or {"https": PROXY})
        patch.setattr(request, "proxy_bypass", lambda host: host == "inside.example")
        environment.prepare_libraries()
        proxies = request.getproxies()
    assert proxies["https"] == (own or PROXY)
    hosts = ["127.0.0.1", "inside.example", "outside.example"]
    assert [request.proxy_bypass_environment(host, proxies) for host in hosts] == [True, not own, False]


CHILD = """
import os, signal, stat, sys, threading, time
from orderlib.flows.servers.lifeline import take_lifeline, terminate_self
if sys.argv[1] == "windows":
    vars(signal).pop("pthread_kill", None)
signal.signal(signal.SIGTERM, lambda *_: sys.exit(7))
lifeline = take_lifeline()
threading.Thread(target=lambda: lifeline.read(1) and terminate_self(), daemon=True).start()
print(stat.S_ISFIFO(os.fstat(0).st_mode), repr(sys.stdin.read()), flush=True)
for _ in range(600):
    time.sleep(0.1)
"""


@pytest.mark.parametrize("system", ["windows", "this"])
def test_a_child_leaves_standard_input_alone_and_can_tidy_up_when_asked_to_end(system):
    with start_child(["-c", CHILD, system], stdout=subprocess.PIPE, bufsize=0) as child:
        assert child.stdout.readline().split() == [b"False", b"''"]
        child.stdin.write(b".")
        assert child.wait(60) == 7


def test_a_child_is_out_of_reach_of_ctrl_c(monkeypatch):
    monkeypatch.setattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0x200, raising=False)
    monkeypatch.setattr(subprocess, "Popen", lambda command, **options: options)
    options = start_child([])
    assert options["creationflags"] == 0x200 and options["start_new_session"]
