"""A short run of the chaos test."""

import pytest

from tests.trust import chaos


@pytest.mark.extra
def test_a_short_run_loses_no_file_and_serves_no_wrong_byte(tmp_path):
    tally = chaos.run(tmp_path, faults=10, seed=0)
    assert sum(count for what, count in tally.items() if what.startswith("fault")) == 10
    assert tally["files compared"] >= 30
