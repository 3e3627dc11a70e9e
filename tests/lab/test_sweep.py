import os

import pytest

from mwncast_node.errors import InputError
from mwncast_node.lab.sweep import sweep


def test_each_task_comes_back_with_its_result():
    tasks = [-3, -2, 5]
    assert dict(sweep(abs, tasks, jobs=1)) == dict(sweep(abs, tasks, jobs=2)) == {-3: 3, -2: 2, 5: 5}


@pytest.mark.skipif(not os.path.exists("/proc/self"), reason="needs /proc")
def test_several_jobs_run_in_other_processes():
    assert str(os.getpid()) not in dict(sweep(os.readlink, ["/proc/self"] * 2, jobs=2)).values()


def test_no_jobs_is_refused_before_anything_runs():
    with pytest.raises(InputError, match="--jobs"):
        sweep(abs, [1], jobs=0)
