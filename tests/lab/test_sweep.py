import os

import pytest

from mwncast_node.errors import InputError
from mwncast_node.lab.sweep import cores, sweep


def test_each_task_comes_back_with_its_result():
    tasks = [-3, -2, 5]
    assert dict(sweep(abs, tasks, jobs=1)) == dict(sweep(abs, tasks, jobs=2)) == {-3: 3, -2: 2, 5: 5}


@pytest.mark.skipif(cores() < 2 or not os.path.exists("/proc/self"), reason="needs two cores and /proc")
def test_several_jobs_run_in_other_processes():
    assert str(os.getpid()) not in dict(sweep(os.readlink, ["/proc/self"] * 2, jobs=2)).values()


def test_there_are_never_more_processes_than_cores(monkeypatch):
    monkeypatch.setattr("mwncast_node.lab.sweep.cores", lambda: 1)
    assert {pid for _, pid in sweep(lambda _: os.getpid(), range(8), jobs=8)} == {os.getpid()}


@pytest.mark.parametrize("jobs", [0, 999_999])
def test_a_senseless_number_of_jobs_is_refused_before_anything_runs(jobs):
    with pytest.raises(InputError, match="--jobs"):
        sweep(abs, [1], jobs=jobs)
