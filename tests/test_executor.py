import math
import operator
import os
import signal
import time
from functools import partial

import pytest

from ppl_bss._executor import open_executor


@pytest.mark.parametrize("jobs", [1, 2])
def test_values_keep_their_order_and_a_failure_stops_only_its_item(jobs):
    with open_executor(jobs) as executor:
        assert executor.map(math.sqrt, [k * k for k in range(9)]) == list(range(9))
        outcomes = dict(executor.outcomes(math.sqrt, [4, -1, 9]))
        assert (outcomes[0], outcomes[2]) == (2, 3) and isinstance(outcomes[1], ValueError)
        with pytest.raises(ValueError, match=r"domain|nonnegative"):
            executor.map(math.sqrt, [4, -1, 9])
        assert executor.map(math.sqrt, [16]) == [4]


def test_a_process_that_dies_fails_only_its_item():
    items = [partial(time.sleep, 0.3), partial(signal.raise_signal, signal.SIGKILL), os.getpid, os.getpid]
    with open_executor(2) as executor:
        outcomes = dict(executor.outcomes(operator.call, items))
    assert outcomes[0] is None
    assert "died" in str(outcomes[1])
    assert all(isinstance(outcomes[k], int) and outcomes[k] != os.getpid() for k in (2, 3))


def test_items_are_taken_only_as_workers_become_free():
    items = iter(range(100))
    with open_executor(2) as executor:
        next(executor.outcomes(abs, items))
    assert next(items) == 2


def test_jobs_and_scheduler_exclude_each_other():
    with pytest.raises(ValueError, match="not both"), open_executor(2, "inproc://unused"):
        pass
