"""Ctrl-C at awkward moments, and a parent that ignores SIGCHLD."""

import os
import signal
import subprocess
import sys

import pytest

from tests.runs import toys

# Ctrl-C arrives inside the import of one module, which hides it as a C extension's may.
CTRL_C_WHILE_IMPORTING = """
import os, signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)
module, hides = sys.argv.pop(1), sys.argv.pop(1) == "True"
class Finder:
    def find_spec(self, name, *_):
        if name == module:
            try:
                signal.raise_signal(signal.SIGINT)
            except KeyboardInterrupt:
                if hides:
                    raise ImportError("initialization failed")
                raise
sys.meta_path.insert(0, Finder())
from lovcli.__main__ import main
main()
"""


@pytest.mark.parametrize(("module", "hides"), [("typer", False), ("numpy", True)])
def test_ctrl_c_during_an_import_gives_no_traceback(chain, run_dir, module, hides):
    args = module, hides, "run", chain, "--run-dir", run_dir
    command = [sys.executable, "-c", CTRL_C_WHILE_IMPORTING, *map(str, args)]
    done = subprocess.run(command, capture_output=True, text=True, cwd=toys.ROOT, check=False)
    assert (done.returncode, "Traceback" in done.stderr) == (130, False), done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_while_local_workers_start_gives_no_traceback(chain, run_dir, number):
    psutil = pytest.importorskip("psutil", reason="the cluster extra is not installed")

    def has_a_worker_that_is_importing():
        children = psutil.Process(job.pid).children()
        return any(
            "spawn_main" in " ".join(c.cmdline()) and sum(c.cpu_times()) > 0.1 for c in children
        )

    def hear_ctrl_c():
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    args = "batch", chain, "--run-dir", run_dir, "--workers", 1
    with toys.start(*args, start_new_session=True, preexec_fn=hear_ctrl_c) as job:
        toys.wait_for(has_a_worker_that_is_importing)
        (os.killpg if number == signal.SIGINT else os.kill)(job.pid, number)  # a terminal, or kill
        _, errors = job.communicate(timeout=120)
    assert (job.returncode, "Traceback" in errors) == (128 + number, False), errors


def test_a_childs_status_is_known_though_the_parent_ignored_sigchld():
    script = (
        "import signal, subprocess\n"
        "from lovcli.cli.process import handling_signals\n"
        "signal.signal(signal.SIGCHLD, signal.SIG_IGN)\n"
        "with handling_signals():\n"
        "    print(subprocess.call('exit 7', shell=True))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], cwd=toys.ROOT) == b"7\n"
