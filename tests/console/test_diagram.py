from dataclasses import replace
from itertools import combinations, pairwise

import numpy as np
import pytest

from gridmend.display.drawing.diagram import geometry, picture
from gridmend.grid.opendss.power_flow import PowerFlow
from gridmend.grid.state import GridState
from gridmend.grid.steps import Step
from tests.console.village import copy_of_village
from tests.models.mill import CASES
from tests.support import DEMO, feeder

FOUR_FEEDERS = "four_feeder_1069/study_dg.toml"
PLACES = {"grid": (0, 1), "sub": (1, 1), "n1": (2, 2), "n2": (3, 2), "n3": (4, 2), "n4": (5, 2), "n5": (6, 2)}
PLACES |= {"n6": (8, 2), "n7": (5, 1), "s1": (2, 0), "s2": (3, 0), "s3": (4, 0), "s4": (8, 0)}


def drawn(folder, places):
    case = copy_of_village(folder, coordinates="".join(f"{bus},{x},{y}\n" for bus, (x, y) in places.items()))
    shapes = geometry(PowerFlow.load(case).network)
    return shapes, dict(zip(shapes["buses"]["name"], map(np.array, shapes["buses"]["at"]), strict=True))


@pytest.fixture(scope="module", params=[FOUR_FEEDERS, DEMO], ids=["1069", "demo"])
def case(request):
    return request.param


@pytest.fixture(scope="module")
def unplaced(case):
    network = PowerFlow.load(feeder(case)).network
    return geometry(replace(network, bus_xy=np.full_like(network.bus_xy, np.nan)))


def test_the_models_coordinates_keep_their_shape_with_north_up(tmp_path):
    shapes, at = drawn(tmp_path, PLACES)
    assert not shapes["automatic"]
    assert shapes["size"] == [1000, 250]
    assert (at["n6"].tolist(), at["s1"].tolist()) == ([1000, 0], [250, 250])


def test_a_degree_of_longitude_is_half_as_long_at_sixty_degrees_north(tmp_path):
    shapes, _ = drawn(tmp_path, {bus: (10 + x / 100, 59.99 + y / 100) for bus, (x, y) in PLACES.items()})
    assert shapes["size"] == pytest.approx([1000, 500], rel=0.001)


def test_latitude_written_first_is_still_drawn_with_north_up(tmp_path):
    shapes, at = drawn(tmp_path, {bus: (59.99 + y / 100, -120 + x / 100) for bus, (x, y) in PLACES.items()})
    assert shapes["size"] == pytest.approx([1000, 500], rel=0.001)
    assert at["n6"].tolist() == [1000, 0]


def test_a_bus_without_coordinates_lies_between_its_neighbours(tmp_path):
    _, at = drawn(tmp_path, {bus: place for bus, place in PLACES.items() if bus not in ("n2", "n3", "n7")})
    assert at["n2"] == pytest.approx(at["n1"] + (at["n4"] - at["n1"]) / 3, abs=0.01)
    assert 0 < np.linalg.norm(at["n7"] - at["n4"]) < 20


def test_a_bus_exported_at_the_origin_does_not_shrink_the_grid_to_a_dot(tmp_path):
    places = {bus: (500_000 + 100 * x, 4_000_000 + 100 * y) for bus, (x, y) in PLACES.items()} | {"n2": (0, 0)}
    shapes, at = drawn(tmp_path, places)
    assert shapes["size"] == [1000, 250]
    assert at["n2"] == pytest.approx((at["n1"] + at["n3"]) / 2, abs=0.01)


@pytest.mark.parametrize("places", [{}, {"n1": (1, 2), "n2": (3, 4)}, dict.fromkeys(PLACES, (0, 0))])
def test_too_few_coordinates_give_an_automatic_layout(tmp_path, places):
    shapes, at = drawn(tmp_path, places)
    assert shapes["automatic"]
    assert len({tuple(place) for place in at.values()}) == len(PLACES)


def test_the_automatic_layout_gives_each_primary_bus_a_place_of_its_own(case, unplaced):
    buses = unplaced["buses"]
    primary = [tuple(at) for at, kv in zip(buses["at"], buses["kv"], strict=True) if kv >= 1]
    assert len(set(primary)) == len(primary) > 500
    assert case != FOUR_FEEDERS or len(primary) == 1069
    assert 1.3 < unplaced["size"][0] / unplaced["size"][1] < 2


def test_the_automatic_layout_is_orthogonal_and_no_two_lines_cross(case, unplaced):
    at = unplaced["buses"]["at"]
    routes = [line.get("route") or [at[bus] for bus in line["buses"]] for line in unplaced["lines"]]
    routes += [switch["route"] for switch in unplaced["switches"] if not switch["tie"]]
    legs = np.sort([leg for route in routes for leg in pairwise(route) if leg[0] != leg[1]], axis=1)
    across, down = legs[legs[:, 0, 1] == legs[:, 1, 1]], legs[legs[:, 0, 0] == legs[:, 1, 0]]
    assert len(across) + len(down) == len(legs) > (1000 if case == FOUR_FEEDERS else 500)
    x, y = down[None, :, 0, 0], across[:, None, 0, 1]
    crossing = (across[:, :1, 0] < x) & (x < across[:, 1:, 0]) & (down[None, :, 0, 1] < y) & (y < down[None, :, 1, 1])
    assert not crossing.any()


def test_ties_run_in_lanes_that_no_bus_and_no_other_tie_uses(case, unplaced):
    ties = [np.sort(list(pairwise(s["route"][1:-1])), axis=1) for s in unplaced["switches"] if s["tie"]]
    buses = np.array(unplaced["buses"]["at"])
    assert len(ties) == 6 if case == FOUR_FEEDERS else len(ties) >= 4
    for low, high in np.concatenate(ties):
        assert not ((low <= buses) & (buses <= high)).all(axis=1).any()
    for one, other in combinations(ties, 2):
        shared = np.minimum(one[:, None, 1], other[None, :, 1]) - np.maximum(one[:, None, 0], other[None, :, 0])
        assert not ((shared >= 0).all(axis=2) & (shared > 0).any(axis=2)).any()


@pytest.mark.parametrize(
    "model", ["ieee13/IEEE13Nodeckt.dss", "ieee37/ieee37.dss", CASES / "every_line_switched/model.dss"]
)
def test_a_model_with_few_or_no_switches_is_drawn(model):
    network = PowerFlow.load(feeder(model)).network
    shapes = geometry(network)
    assert np.isfinite(shapes["buses"]["at"]).all()
    assert all(shapes["normal"]["fed"])


def test_a_picture_names_the_source_of_each_section(village):
    state = GridState.normal(village)
    for action, device in [("fault", "Line.n3_n4"), ("open", "Line.north_sw1"), ("open", "Line.north_sw2")]:
        state = state.after(Step(0, action, device))
    shown = picture(state.after(Step(0, "start", "Generator.standby")))
    fed = dict(zip((section.name for section in village.sections), shown["fed"], strict=True))
    assert fed == {
        "Transformer.sub": "Vsource.source",
        "Line.n1_n2": "Line.north_breaker",
        "Line.n3_n4": None,
        "Line.n5_n6": "Generator.standby",
        "Line.s1_s2": "Line.south_breaker",
        "Line.s3_s4": "Line.south_breaker",
    }
    assert [village.sections[index].name for index in shown["faulted"]] == ["Line.n3_n4"]
