"""A short run of the chaos test."""

import pytest

from tests.trust import chaos
from tests.trust.disks import needs_root


@pytest.mark.extra
@needs_root
@pytest.mark.parametrize("site", [False, True])
def test_a_short_run_loses_no_file_and_serves_no_wrong_byte(tmp_path, site):
    tally = chaos.run(tmp_path, faults=25, seed=0, site=site)
    assert bool(tally["fault: cut line"]) == site
    assert sum(count for what, count in tally.items() if what.startswith("fault")) == 25
    assert tally["files compared"] >= 60
    assert tally["audits"]
    assert all(
        tally[f"{work} done"] for work in ("sync", "stream of a range", "stream of a whole file")
    )
