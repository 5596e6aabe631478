"""A quick part of benchmarks/doublet_errors.py."""

import numpy as np
import pytest

from tests.doublets import trials


@pytest.mark.parametrize("kind", trials.HUMS)
def test_hum_neither_moves_the_change_nor_hides_in_its_error(tmp_path, kind):
    misses = abs(trials.misses(tmp_path, range(20), kind))
    assert misses.size >= 19
    assert 0.3 < np.median(misses) < 1.1
    assert misses.max() < 4


@pytest.mark.parametrize("kind", ["no hum", "hum of 1 %", "wandering hum"])
def test_records_that_share_only_a_machine_give_no_change(tmp_path, kind):
    assert trials.unflagged_without_coda(tmp_path, range(20), kind) <= 1
