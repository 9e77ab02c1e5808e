"""Work in a copy of the process. Each test has a process of its own, with one thread."""

import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux copies a process")

HEAD = """
import os, time
from lovcli.cores import allow_copies, in_shares, on_all_cores, on_second_core
me, os.sched_getaffinity = os.getpid(), lambda _: range(3)
"""


def script(body):
    return [sys.executable, "-c", HEAD + body]


def test_the_result_comes_from_the_copy_while_this_process_does_its_own_part():
    body = (
        "print(on_second_core(lambda: (os.getpid() != me, 'x' * 10**6), lambda: print('own'))[0])"
    )
    assert subprocess.check_output(script(body), text=True).split() == ["own", "True"]


@pytest.mark.parametrize("failure", ["1 / 0", "os.kill(os.getpid(), 9)"])
def test_work_that_fails_in_the_copy_is_done_here(failure):
    body = f"print(on_second_core(lambda: 'here' if os.getpid() == me else {failure}, list))"
    assert subprocess.check_output(script(body), text=True) == "here\n"


def test_the_copy_dies_with_a_parent_that_is_killed():
    body = "on_second_core(lambda: print('up', flush=True) or time.sleep(60), list)"
    with subprocess.Popen(script(body), stdout=subprocess.PIPE) as parent:
        assert parent.stdout.readline() == b"up\n"
        parent.kill()
        assert parent.communicate(timeout=20)[0] == b""  # the copy holds the pipe while it lives


@pytest.mark.parametrize(
    ("before", "seconds", "processes"),
    [
        ("allow_copies()", 0.05, 3),
        ("allow_copies()", 0, 1),
        ("", 0.05, 1),
        ("allow_copies(); os.fork = lambda: open('/no/such/file')", 0.05, 1),
    ],
    ids=["shared", "too quick to share", "in a library", "fork fails"],
)
def test_results_keep_their_order_however_many_cores_take_part(before, seconds, processes):
    body = f"""{before}
found = on_all_cores(lambda n: time.sleep({seconds}) or (n, os.getpid()), range(9))
print([n for n, _ in found], len({{pid for _, pid in found}}))"""
    assert subprocess.check_output(script(body), text=True) == f"{list(range(9))} {processes}\n"


def test_each_core_takes_one_share_and_the_first_stays_here():
    body = """allow_copies()
print(in_shares(lambda share: [(n, len(share), os.getpid() == me) for n in share], range(4)))"""
    expected = [(0, 2, True), (1, 1, False), (2, 1, False), (3, 2, True)]
    assert subprocess.check_output(script(body), text=True) == f"{expected}\n"
