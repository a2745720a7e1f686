"""The generated systems."""

from itertools import combinations

import numpy as np
import pytest

from gridmend import demo
from gridmend.demo.generator import DEMO, Size, small_size, write_system
from gridmend.grid.opendss.power_flow import PowerFlow
from gridmend.grid.survey.summary import survey


@pytest.fixture(scope="module")
def town():
    return PowerFlow.load(demo.CASE)


def test_the_shipped_files_are_the_generators_output(tmp_path):
    write_system(tmp_path)
    written, shipped = ({f.name: f.read_text() for f in folder.iterdir()} for folder in (tmp_path, demo.FOLDER))
    assert written == shipped, "run python -m gridmend.demo.generator"


def test_the_demo_has_four_tied_feeders_within_their_limits(town):
    found = survey(town.normal)
    assert 950 <= found.counts["buses"] <= 1050
    assert [feeder.ties for feeder in found.feeders] == [2, 2, 2, 2]
    assert (found.exceeded, found.warnings) == ((), ())
    assert all(found.counts[kind] for kind in found.counts.keys() - {"locked_devices", "fuses"})


def test_no_two_lines_cross_and_none_is_long(town):
    xy = town.network.bus_xy @ [1, 1j]
    ends = np.array([branch.buses for branch in town.network.branches.values()])
    start, span = xy[ends[:, 0]], xy[ends[:, 1]] - xy[ends[:, 0]]
    side = [((xy[ends[:, end]] - start[:, None]) * span[:, None].conj()).imag for end in (0, 1)]
    straddles = side[0] * side[1] < -1e-6
    assert not (straddles & straddles.T).any()
    assert 50 < np.abs(span).min() < np.abs(span).max() < 300


@pytest.mark.parametrize("seed", range(20))
def test_a_small_variant_is_sound(seed, tmp_path):
    found = survey(PowerFlow.load(write_system(tmp_path, small_size(seed), seed)).normal)
    assert 30 <= found.counts["buses"] <= 100
    assert 2 <= len(found.feeders) <= 4
    assert (found.exceeded, found.warnings) == ((), ())


def test_seeds_give_different_systems(tmp_path):
    models = [write_system(tmp_path / str(seed), Size(2, 20), seed).with_name("Master.dss") for seed in range(3)]
    assert all(one.read_text() != other.read_text() for one, other in combinations(models, 2))


def test_ten_times_the_size_has_ten_times_the_substations_and_feeders(tmp_path):
    found = survey(PowerFlow.load(write_system(tmp_path, Size(DEMO.feeders, 20).times(10))).normal)
    assert (found.counts["sources"], len(found.feeders)) == (20, 40)
    assert (found.exceeded, found.warnings) == ((), ())
