import pytest

from gridmend.errors import InputError
from gridmend_sim.scenario import read_scenario
from tests.simulator.rig import power_flow


def read(tmp_path, text):
    (tmp_path / "storm.toml").write_text(text)
    return read_scenario(tmp_path / "storm.toml", power_flow().network)


def events(*rows):
    return "".join(
        f'[[events]]\nat_s = {at_s}\naction = "{action}"\ndevice = "{name}"\n' for at_s, action, name in rows
    )


def test_events_are_sorted_and_spelt_as_the_network_does(tmp_path):
    scenario = read(tmp_path, events((90, "Repair", " line.N3_N4"), (10, "FAULT", "LINE.n3_n4")))
    assert [(event.at_s, event.action, event.device) for event in scenario.events] == [
        (10, "fault", "Line.n3_n4"),
        (90, "repair", "Line.n3_n4"),
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (events((1, "fault", "Line.n3_n5")), 'events[1].device: no device is named "Line.n3_n5". Did you mean'),
        (events((1, "fault", "Capacitor.s3")), '"fault" needs a line or a transformer'),
        (events((1, "open", "Line.n3_n4")), '"open" needs a switch'),
        (events((-1, "fault", "Line.n3_n4")), "events[1].at_s"),
        (events((1, "explode", "Line.n3_n4")), "events[1].action"),
        (events((9, "fault", "Line.n3_n4"), (1, "repair", "Line.n3_n4")), "events[2]: Line.n3_n4 has no fault"),
        (events((1, "load", "clinic")), "need a value"),
        (events((1, "load", "clinik")) + "value = 2", 'no load matches "clinik"'),
        (events((1, "voltage", "Vsource.source")) + "value = 69", "from 0.5 to 1.5 pu"),
        ('[[failures]]\ndevice = "Line.n3_n4"\nkind = "stuck"', 'failures[1].device: "stuck" needs a device'),
        ('[[failures]]\ndevice = "Line.tie"\nkind = "no_start"', "needs a generator"),
        ('[[failures]]\ndevice = "Line.tie"\nkind = "stuck"\nfrom_s = 9\nuntil_s = 3', "until_s must be after from_s"),
        ("[[shapes]]\nat_s = [0, 1]\nfactors = [1]", "at_s has 2 values and factors has 1"),
        ("[[shapes]]\nat_s = [1, 1]\nfactors = [1, 2]", "later than the one before"),
        ('[protection]\nreclosers = ["Line.tie"]', 'no switch that trips matches "Line.tie"'),
        ("[telemetry]\nnoize = 0.1", 'Did you mean "noise"'),
        ("[telemetry]\nscan_s = 0", "telemetry.scan_s"),
    ],
)  # fmt: skip
def test_a_mistake_is_refused_with_the_file_the_key_and_the_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=r"storm\.toml") as error:
        read(tmp_path, text)
    assert message in str(error.value)
