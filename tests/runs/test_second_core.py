"""Work in a copy of the process. Each test has a process of its own, with one thread."""

import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux copies a process")


def script(body):
    head = "import os, time\nfrom lovcli.runs.second_core import on_second_core\nme = os.getpid()\n"
    return [sys.executable, "-c", head + body]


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
