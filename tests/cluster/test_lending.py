import multiprocessing
import threading

import pytest

from noisecloud.cluster.lending import LendingPool
from noisecloud.core.waiting import side_by_side, waiting


def test_tasks_wait_together_and_compute_one_at_a_time():
    all_wait, core = threading.Barrier(4, timeout=30), threading.Lock()

    def compute():
        assert core.acquire(blocking=False)
        threading.Event().wait(0.005)
        core.release()

    def task(_):
        compute()
        with waiting(), waiting():
            all_wait.wait()
        compute()

    with LendingPool(cores=1, ahead=3) as pool:
        assert len(list(pool.map(task, range(8)))) == 8


def test_no_request_is_under_way_once_one_has_failed():
    started, finished = threading.Event(), []

    def request(number):
        if not number:
            started.wait(30)
            raise OSError
        started.set()
        threading.Event().wait(0.05)
        finished.append(number)

    with pytest.raises(OSError):  # noqa: PT011
        side_by_side(request, range(2))
    assert finished == [1]


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_process_makes_requests_too():
    side_by_side(abs, range(200))
    child = multiprocessing.get_context("fork").Process(target=side_by_side, args=(abs, range(2)))
    child.start()
    child.join(20)
    child.kill()
    assert child.exitcode == 0
