"""Work in forked workers. Each test has a process of its own, with one thread."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")

HEAD = """
import os, signal, time
from lovcli import cores
from lovcli.cli.process import tune_process
from lovcli.cores import allow_forking, in_shares, on_all_cores, on_second_core
from lovcli.errors import InputError
me, os.sched_getaffinity = os.getpid(), lambda _: range(3)
allow_forking()
"""


def script(body):
    return [sys.executable, "-c", HEAD + body]


def run(body):
    """As from a shell that has set none of the command's variables."""
    ours = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "JE_ARROW_MALLOC_CONF")
    env = {name: value for name, value in os.environ.items() if name not in ours}
    root = Path(__file__).parents[1]
    return subprocess.run(
        script(body), capture_output=True, text=True, env=env, cwd=root, timeout=120, check=False
    )


def test_the_result_comes_from_the_worker_while_this_process_does_its_own_part():
    body = (
        "print(on_second_core(lambda: (os.getpid() != me, 'x' * 10**6), lambda: print('own'))[0])"
    )
    assert subprocess.check_output(script(body), text=True).split() == ["own", "True"]


@pytest.mark.parametrize(
    ("raised", "last_line"),
    [
        ("InputError('bad strike')", "lovcli.errors.InputError: bad strike"),
        ("ValueError('no pickle', lambda: 0)", "lovcli.cores.WorkerError: A worker process ended"),
    ],
)
def test_a_workers_exception_is_raised_here_with_its_traceback(raised, last_line):
    done = run(f"""
def deep_inside():
    if os.getpid() != me:
        raise {raised}
on_second_core(deep_inside, list)""")
    assert done.stderr.splitlines()[-1].startswith(last_line)
    assert "in deep_inside" in done.stderr


def test_a_tensor_comes_back_from_a_worker_that_has_already_ended():
    done = run("""
tune_process()
import torch
pid, tensor = on_second_core(lambda: (os.getpid(), torch.arange(3)), lambda: time.sleep(1))
print(pid != me, tensor.tolist())""")
    assert (done.stdout, done.stderr) == ("True [0, 1, 2]\n", "")


IGNORING = "signal.signal(signal.SIGCHLD, signal.SIG_IGN)\n"


@pytest.mark.parametrize(
    ("before", "failure", "said"),
    [
        ("", "os.kill(os.getpid(), 9)", "ended with status -9"),
        ("", "os._exit(3)", "ended with status 3"),
        (IGNORING, "os.kill(os.getpid(), 9)", "ended with status None"),
    ],
)
def test_a_worker_that_dies_is_reported(before, failure, said):
    done = run(f"{before}on_second_core(lambda: os.getpid() == me or {failure}, list)")
    assert f"WorkerError: A worker process {said}" in done.stderr.splitlines()[-1]


def test_a_worker_may_have_workers_of_its_own():
    done = run(
        "print(on_second_core(lambda: on_second_core(os.getppid, list) == os.getpid(), list))"
    )
    assert (done.stdout, done.stderr) == ("True\n", "")


@pytest.mark.parametrize(
    ("setup", "device", "visible"),
    [
        ("tune_process()", "cpu", ""),
        ("tune_process()", "auto", "0"),
        ("allow_forking(False)", "cpu", "0"),
    ],
    ids=["on the CPU", "on any device", "in a library"],
)
def test_only_a_command_on_the_cpu_hides_the_gpus_from_torch(tmp_path, setup, device, visible):
    done = run(f"""
{setup}
os.environ["CUDA_VISIBLE_DEVICES"] = "0"
import sys, pathlib
from lovcli.runs.pipeline import Request, execute
chain, run_dir = pathlib.Path("tests/fixtures/synthetic.csv"), pathlib.Path({str(tmp_path)!r})
execute(Request(run_dir, ("ingest",), chain, {{"device": {device!r}}}))
print(repr(os.environ["CUDA_VISIBLE_DEVICES"]), "torch" in sys.modules)""")
    assert (done.stdout, done.stderr) == (f"{visible!r} False\n", "")


def test_an_ignored_sigchld_changes_nothing():
    done = run(f"""{IGNORING}
print(in_shares(list, range(3)))
try:
    on_second_core(list, lambda: time.sleep(0.1) or 1 / 0)
except ZeroDivisionError:
    print("own error")""")
    assert (done.stdout, done.stderr) == ("[0, 1, 2]\nown error\n", "")


def test_there_is_no_fork_beside_a_thread_that_python_does_not_know_of():
    done = run("""
import ctypes, threading
libc = ctypes.CDLL(None)
libc.pthread_create(ctypes.byref(ctypes.c_ulong()), None, libc.pause, None)
print(threading.active_count(), cores.usable_cores(), on_second_core(os.getpid, list) == me)""")
    assert done.stdout == "1 1 True\n"


@pytest.mark.parametrize(("devices", "left"), [(["cpu"], ""), (["cpu", "cuda"], "0")])
def test_gpus_are_hidden_from_a_command_that_uses_none(devices, left):
    done = run(f"""
os.environ["CUDA_VISIBLE_DEVICES"] = "0"
cores.hide_unused_gpus({devices})
print(os.environ["CUDA_VISIBLE_DEVICES"])""")
    assert done.stdout == left + "\n"


@pytest.mark.slow
def test_prices_and_risk_are_the_same_with_workers_as_without():
    done = run("""
tune_process()
import numpy as np, pandas as pd, pyarrow.parquet
from tests.support import book_risk, contract, skewed, tanh

cores._MIN_SECONDS_TO_FORK, forks = 0.0, []
os.register_at_fork(after_in_parent=lambda: forks.append(1))
book = [
    contract("vanilla", 0.05, sign=-1, strike=103.0, american=True),
    contract("up_and_out", 0.05, barrier=110.0),
    contract("asian", 0.05),
]
found = []
for allowed in (False, True):
    allow_forking(allowed)
    risk = book_risk(book, skewed(), tanh(0.4), paths=128)
    found += [(risk.table, risk.ladder(np.ones(3), [(-0.1, 0.0), (0.05, 0.05), (0.1, 0.0)]))]
    print(bool(forks))
for alone, shared in zip(*found):
    pd.testing.assert_frame_equal(alone, shared, check_exact=True)""")
    assert (done.stdout, done.stderr) == ("False\nTrue\n", "")


def test_the_worker_dies_with_a_parent_that_is_killed():
    body = "on_second_core(lambda: print('up', flush=True) or time.sleep(60), list)"
    with subprocess.Popen(script(body), stdout=subprocess.PIPE) as parent:
        assert parent.stdout.readline() == b"up\n"
        parent.kill()
        assert parent.communicate(timeout=20)[0] == b""  # the worker holds the pipe while it lives


@pytest.mark.parametrize(
    ("before", "seconds", "processes"),
    [
        ("", 0.05, 3),
        ("", 0, 1),
        ("allow_forking(False)", 0.05, 1),
        ("os.fork = lambda: open('/no/such/file')", 0.05, 1),
    ],
    ids=["shared", "too quick to share", "in a library", "fork fails"],
)
def test_results_keep_their_order_however_many_cores_take_part(before, seconds, processes):
    body = f"""{before}
found = on_all_cores(lambda n: time.sleep({seconds}) or (n, os.getpid()), range(9))
print([n for n, _ in found], len({{pid for _, pid in found}}))"""
    assert subprocess.check_output(script(body), text=True) == f"{list(range(9))} {processes}\n"


def test_each_core_takes_one_share_and_the_first_stays_here():
    body = """
print(in_shares(lambda share: [(n, len(share), os.getpid() == me) for n in share], range(4)))"""
    expected = [(0, 2, True), (1, 1, False), (2, 1, False), (3, 2, True)]
    assert subprocess.check_output(script(body), text=True) == f"{expected}\n"


def test_the_command_can_still_fork_after_it_has_read_parquet():
    done = run("""
tune_process()
import pandas as pd, torch
from lovcli.runs.store.reader import from_parquet

content = pd.DataFrame({"strike": range(1000), "type": "put"}).to_parquet()
from_parquet(content)
print(cores.usable_cores())""")
    assert (done.stdout, done.stderr) == ("3\n", "")
