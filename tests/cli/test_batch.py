"""Batches on a real Dask scheduler and real workers, all on loopback."""

import csv
import json
import os
import signal
import subprocess
import sys
from contextlib import ExitStack

import pytest

from tests.runs import toys

distributed = pytest.importorskip("distributed", reason="the cluster extra is not installed")
psutil = pytest.importorskip("psutil", reason="the cluster extra is not installed")

LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


class Cluster:
    """A scheduler and its workers, each a process of its own."""

    def __init__(self, folder, stack):
        self.stack = stack
        self.folder = folder
        file = folder / "scheduler.json"
        self.start("dask_scheduler", "--port", 0, "--scheduler-file", file)
        toys.wait_for(lambda: file.exists() and file.read_text().endswith("}"))
        self.address = json.loads(file.read_text())["address"]

    def start(self, program, *args, hang=None):
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        module = f"distributed.cli.{program}"
        process = toys.start(*args, *LOOPBACK, module=module, hang=hang, cwd=self.folder, **quiet)
        self.stack.enter_context(process)
        self.stack.callback(process.kill)
        return process

    def add_worker(self, hang):
        args = ("--no-nanny", "--nthreads", 1, "--preload", "tests.runs.toys")
        return self.start("dask_worker", self.address, *args, hang=hang)


@pytest.fixture(scope="module")
def two_workers(tmp_path_factory):
    """Their steps hang once `marker` can be made, which needs its folder to exist."""
    folder = tmp_path_factory.mktemp("cluster")
    with ExitStack() as stack:
        cluster = Cluster(folder, stack)
        cluster.marker = folder / "armed" / "hang"
        cluster.workers = [cluster.add_worker(cluster.marker) for _ in range(2)]
        with distributed.Client(cluster.address) as client:
            client.wait_for_workers(2, timeout=120)
        yield cluster


@pytest.fixture
def batch(lovcli, two_workers):
    return lambda *args: lovcli("batch", *args, "--scheduler", two_workers.address)


def universe(path, *symbols):
    rows = [row for symbol in symbols for row in toys.synthetic_rows(symbol)]
    return toys.write_chain(path, rows)


def table(run_dir):
    with (run_dir / "summary.csv").open(newline="") as file:
        return list(csv.DictReader(file))


def statuses(run_dir):
    return {row["name"].removesuffix("_2026-03-02"): row["status"] for row in table(run_dir)}


def test_a_bad_chain_does_not_stop_the_rest_and_a_rerun_skips(
    batch, chain, run_dir, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "junk.csv").write_text("not,a,chain\n1,2,3\n")
    files = (universe(chain, "A", "B").name, chain, "junk.csv", "absent.csv")
    assert batch(*files).exit_code == 2
    assert statuses(run_dir) == {"A": "done", "B": "done", "junk": "refused", "absent": "refused"}
    assert 'href="A_2026-03-02/report.html"' in (run_dir / "index.html").read_text()
    assert (run_dir / "A_2026-03-02" / "report.html").exists()

    again = batch(chain, "--json")
    assert (again.exit_code, statuses(run_dir)) == (0, {"A": "skipped", "B": "skipped"})
    assert again.stdout == (run_dir / "summary.json").read_text()
    assert batch(chain, "--set", "calibration.min_inside=0.95").exit_code == 3
    assert statuses(run_dir) == {"A": "missed", "B": "missed"}


def test_a_fault_in_one_chain_is_exit_1_and_points_to_its_log(batch, chain, run_dir):
    assert batch(universe(chain, "A", "BUG")).exit_code == 1
    assert statuses(run_dir) == {"A": "done", "BUG": "fault"}
    assert "BUG_2026-03-02/lovcli.log" in table(run_dir)[1]["message"]


def test_a_hostile_symbol_stays_text(batch, chain, run_dir):
    symbol = "=<B>[/X]"
    result = batch(universe(chain, symbol))
    assert result.exit_code == 0
    assert table(run_dir)[0]["symbol"] == f"'{symbol}"
    page = (run_dir / "index.html").read_text()
    assert "=&lt;B&gt;[/X]" in page
    assert "<B>" not in page


def test_one_chains_spot_is_not_given_to_many(batch, chain):
    result = batch(universe(chain, "A", "B"), "--set", "market.spot=100")
    assert result.exit_code == 2
    assert "market.spot" in result.stderr


def test_a_folder_of_other_files_needs_force_and_keeps_them(batch, chain, run_dir):
    run_dir.mkdir()
    (run_dir / "index.html").write_text("theirs")
    assert batch(chain).exit_code == 2
    assert batch(chain, "--force").exit_code == 0
    assert (run_dir / "index.html.1.bak").read_text() == "theirs"


def test_the_chain_of_a_killed_worker_is_resumed_by_the_other(two_workers, chain, run_dir):
    two_workers.marker.parent.mkdir()
    args = (universe(chain, *"ABCD"), "--run-dir", run_dir, "--scheduler", two_workers.address)
    with toys.start("batch", *args) as job:
        hanging = toys.hanging_process(two_workers.marker)
        next(worker for worker in two_workers.workers if worker.pid == hanging).kill()
        job.communicate(timeout=120)
    assert (job.returncode, statuses(run_dir)) == (0, dict.fromkeys("ABCD", "done"))
    runs = [json.loads(path.read_text()) for path in run_dir.glob("*/summary.json")]
    assert sorted(run["calibrate"]["first_epoch"] for run in runs) == [0, 0, 0, 2]
    assert {run["price"]["shift"] for run in runs} == {sum(range(toys.EPOCHS))}
    assert {run["simulate"]["threads"] for run in runs} == {"1"}


@pytest.mark.slow
def test_local_workers_listen_on_loopback_only_and_end_with_the_batch(
    chain, run_dir, tmp_path, monkeypatch
):
    monkeypatch.setenv("DASK_DISTRIBUTED__WORKER__PRELOAD", "['tests.runs.toys']")
    marker = tmp_path / "hang"
    args = (universe(chain, "A", "B"), "--run-dir", run_dir, "--workers", 2)
    with toys.start("batch", *args, hang=marker) as job:
        worker = psutil.Process(toys.hanging_process(marker))
        toys.wait_for(lambda: any(run_dir.glob("*/report.html")))
        family = [psutil.Process(job.pid), *psutil.Process(job.pid).children(recursive=True)]
        sockets = [socket for process in family for socket in process.net_connections()]
        job.send_signal(signal.SIGTERM)
        _, errors = job.communicate(timeout=120)
    assert {socket.laddr.ip for socket in sockets if socket.status == "LISTEN"} == {"127.0.0.1"}
    assert job.returncode == 143
    assert "Traceback" not in errors
    assert not worker.is_running()
    finished = json.loads((next(run_dir.glob("*/report.html")).parent / "summary.json").read_text())
    assert 1 <= int(finished["simulate"]["threads"]) <= max(1, os.cpu_count() // 2)


@pytest.mark.slow
def test_local_workers_keep_the_memory_that_they_free(chain, run_dir, tmp_path, monkeypatch):
    monkeypatch.setenv("DASK_DISTRIBUTED__WORKER__PRELOAD", "['tests.runs.toys']")
    monkeypatch.delenv("MALLOC_TRIM_THRESHOLD_", raising=False)
    marker = tmp_path / "hang"
    with toys.start("batch", chain, "--run-dir", run_dir, "--workers", 1, hang=marker) as job:
        environment = psutil.Process(toys.hanging_process(marker)).environ()
        job.send_signal(signal.SIGTERM)
        job.communicate(timeout=120)
    assert "DASK_DISTRIBUTED__WORKER__PRELOAD" in environment
    assert "MALLOC_TRIM_THRESHOLD_" not in environment


@pytest.mark.slow
def test_a_chain_that_kills_its_worker_fails_alone(chain, run_dir, monkeypatch):
    monkeypatch.setenv("DASK_DISTRIBUTED__WORKER__PRELOAD", "['tests.runs.toys']")
    monkeypatch.setenv("DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES", "0")
    args = (universe(chain, "DIES", "WAITS"), "--run-dir", run_dir, "--workers", 1)
    with toys.start("batch", *args) as job:
        job.communicate(timeout=120)
    assert (job.returncode, statuses(run_dir)) == (1, {"DIES": "fault", "WAITS": "done"})
    assert "worker died" in table(run_dir)[0]["message"]


def test_the_batchs_own_table_is_not_put_in_the_place_of_a_chain(lovcli, chain, run_dir):
    run_dir.mkdir()
    inside = chain.rename(run_dir / "summary.csv")
    assert "is an input" in lovcli("batch", inside, "--force").stderr
    assert list(run_dir.iterdir()) == [inside]


def test_an_unreachable_scheduler_is_exit_2(lovcli, chain):
    result = lovcli("batch", chain, "--scheduler", "nonsense://127.0.0.1")
    assert result.exit_code == 2
    assert "Cannot reach a Dask scheduler" in result.stderr


def test_without_dask_the_message_names_the_extra(lovcli, chain, run_dir, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    result = lovcli("batch", chain)
    assert result.exit_code == 2
    assert "[cluster]" in result.stderr
    assert not run_dir.exists()
