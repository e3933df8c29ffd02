"""Work beside a block shares the runner's cores, and ends with the block."""

import threading
from contextvars import ContextVar
from dataclasses import dataclass

import pytest

from orderlib.jobs import Runner


@dataclass(frozen=True)
class Call:
    work: object
    label = "call"

    def run(self, data):
        return self.work()


def test_both_sides_run_at_once_on_the_same_threads():
    runner, meeting = Runner(2), threading.Barrier(2, timeout=30)

    def meet(runner):
        return runner.run(None, [Call(meeting.wait)])

    with runner.aside(meet) as met:
        assert sorted(meet(runner) + met()) == [0, 1]

    def threads(runner):
        return runner.run(None, [Call(threading.get_ident)] * 20)

    with runner.aside(threads) as others:
        assert len({*threads(runner), *others()}) <= 2


@pytest.mark.parametrize("cores", [1, 2])
def test_the_work_has_the_callers_context_and_its_fault_is_raised_when_asked_for(cores):
    flow = ContextVar("flow")
    flow.set("ours")

    def fail(runner):
        raise ValueError(flow.get())

    with Runner(cores).aside(fail) as result, pytest.raises(ValueError, match="ours"):
        result()


def test_a_fault_in_the_block_ends_the_work():
    ended = threading.Event()

    def endless(runner):
        try:
            while True:
                runner.run(None, [Call(int)])
        finally:
            ended.set()

    with pytest.raises(KeyError), Runner(2).aside(endless):
        raise KeyError
    assert ended.is_set()
