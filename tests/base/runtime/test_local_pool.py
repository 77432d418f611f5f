import os
import time

from airkrige.base.runtime.executors import local_pool


def test_a_worker_that_grows_with_a_larger_job_is_not_taken_for_a_leak():
    def grow():
        os.held = b"x" * 400_000_000
        time.sleep(1.2)  # loky looks at a worker's memory once a second.

    with local_pool(1) as pool:
        first = pool.submit(os.getpid).result()
        pool.submit(grow).result()
        assert pool.submit(os.getpid).result() == first
