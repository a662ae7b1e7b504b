"""The library leaves its host process as it found it, and keeps to the machine's limits."""

import os
import signal
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import cvxpy as cp
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import cvxgame as cg
from cvxgame._base import child, machine
from cvxgame._base.files import written_whole
from cvxgame._base.silence import silenced

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")


def game(size=5):
    x, total, need = cp.Variable(4), cg.Average(4), cp.Parameter()
    data = {need: np.linspace(1, 2, size)}
    return cg.Game([cg.Population(x, (total + x) @ x, [x >= 0, cp.sum(x) >= need], data)])


def test_solves_in_threads_leave_the_filters_and_blas_alone():
    def job(_):
        return (mine := game()).verify(mine.solve("nash", threads=1)).ok

    job(0)
    with threadpool_limits(2):
        before = list(warnings.filters), threadpool_info()
        with ThreadPoolExecutor(4) as pool:
            assert all(pool.map(job, range(12)))
        assert (warnings.filters, threadpool_info()) == before


def test_one_thread_does_not_silence_another():
    with warnings.catch_warnings(record=True, action="always") as seen, silenced(UserWarning):
        warnings.warn("mine", stacklevel=1)
        warnings.warn("of another kind", RuntimeWarning, stacklevel=1)
        (other := threading.Thread(target=warnings.warn, args=["theirs"])).start()
        other.join()
    assert [str(warning.message) for warning in seen] == ["of another kind", "theirs"]


@pytest.mark.parametrize("threads", [1, 3])
def test_the_number_of_threads_is_the_users(threads):
    before = set(threading.enumerate())
    with cg.Coordinator(game(30_000), "nash", threads=threads) as coordinator:
        next(coordinator)
        started = len(set(threading.enumerate()) - before)
    assert started == 0 if threads == 1 else 1 <= started <= 3
    with pytest.raises(cg.ModelError, match="`threads` must be a whole number"):
        game().solve("nash", threads=0)


@pytest.mark.parametrize(
    ("own", "files"),
    [
        (
            "0::/slurm/job/step",
            {"slurm/job/cpu.max": "250000 100000", "slurm/job/step/cpu.max": "max 100000"}
            | {"slurm/job/memory.max": "123000", "slurm/job/step/memory.max": "max"},
        ),
        (
            "4:cpu,cpuacct:/job\n3:memory:/job",
            {"cpu/job/cpu.cfs_quota_us": "250000", "cpu/job/cpu.cfs_period_us": "100000"}
            | {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}
            | {"memory/job/memory.limit_in_bytes": "123000"},
        ),
    ],
)
def test_the_limits_of_the_processs_cgroup(own, files, tmp_path, monkeypatch):
    for name, content in (files | {"own": own}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content + "\n")
    monkeypatch.setattr(machine, "_GROUPS", tmp_path)
    monkeypatch.setattr(machine, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(machine, "_cpu_quota", machine._cpu_quota.__wrapped__)
    monkeypatch.setattr(machine, "_visible_cores", lambda: 64)
    assert (machine.cores(), machine.memory_limit()) == (3, 123_000)


@pytest.mark.parametrize("executable", ["/bin/false", "/nowhere/python", ""])
def test_without_a_python_to_start_the_call_runs_here(executable, monkeypatch):
    assert child.apart(os.getpid) != os.getpid()
    monkeypatch.setattr(sys, "executable", executable)
    assert child.apart(os.getpid) == os.getpid()


@on_linux
def test_a_childs_end_is_told_as_it_was():
    with pytest.raises(cg.GameError, match="ended by signal 15") as error:
        child.apart(partial(signal.raise_signal, signal.SIGTERM))
    assert not isinstance(error.value, MemoryError)


@on_linux
def test_a_child_ends_with_its_parent(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    # The sum holds the interpreter's lock, as Clarabel does.
    work = f"(held := open({str(pipe)!r}, 'w')), sum(range(10**11))"
    script = (
        "from functools import partial; from cvxgame._base.child import apart; "
        f"apart(partial(eval, {work!r}, {{}}))"
    )
    with subprocess.Popen([sys.executable, "-c", script]) as parent, pipe.open() as end:
        parent.kill()
        assert end.read() == ""  # which returns only once the child has gone


@on_linux
def test_a_file_keeps_its_permissions_and_a_link_stays(tmp_path):
    (target := tmp_path / "result.npz").touch()
    target.chmod(0o640)
    (link := tmp_path / "latest.npz").symlink_to(target)
    with written_whole(link) as temporary:
        temporary.write_text("new")
        assert temporary.stat().st_mode & 0o077 == 0
    assert (target.read_text(), target.stat().st_mode & 0o777) == ("new", 0o640)
    assert link.is_symlink()
