"""All load is back after a long repair. ieee9500 has a file of its own, so that the two run side by side."""

import pytest

from tests.control.repairs import left_out_after_each_repair


@pytest.mark.timeout(1200)
@pytest.mark.parametrize("name", ["ieee123/case.toml", "rbts_bus2/Master.dss", "four_feeder_1069/utility.toml"])
def test_all_load_is_back_after_a_long_repair_of_any_section(name, tmp_path):
    assert left_out_after_each_repair(name, tmp_path) == {}
