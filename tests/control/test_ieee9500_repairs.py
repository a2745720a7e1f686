"""All load is back after a long repair, on the largest public feeder."""

import pytest

from tests.control.repairs import after_a_long_repair, left_out_after_each_repair
from tests.support import feeder


@pytest.mark.timeout(1200)
def test_all_load_is_back_after_a_long_repair_of_any_section(tmp_path):
    assert left_out_after_each_repair("ieee9500/case.toml", tmp_path) == {}


def test_a_service_transformer_needs_no_approval():
    assert after_a_long_repair(feeder("ieee9500/case.toml"), "Line.ln2000402-1") == (0, [])
