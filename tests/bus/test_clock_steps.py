"""The agent as a process, on a computer whose clock is stepped."""

import sys
import time

import paho.mqtt.client as mqtt
import pytest

from tests.bus.lab import CASE, until

STEPPED = """import pathlib, runpy, time
real = time.time
time.time = lambda: real() + float(pathlib.Path("step").read_text())
runpy.run_module("gridmend", run_name="__main__")
"""
SWITCHES = ("north_breaker", "north_sw1", "north_sw2", "south_breaker", "south_sw1", "tie")
LIFE_S = 8  # the default of --expire-s


@pytest.mark.parametrize("step_s", [3600, -3600])
def test_a_commands_expiry_is_on_the_wall_clock_as_it_is_after_a_step(lab, step_s):
    def step(seconds):
        (lab.folder / "next").write_text(str(seconds))
        (lab.folder / "next").replace(lab.folder / "step")

    def answer(client, _data, message):
        if message.topic != "gw/poll":
            lives_s.append(float(message.payload) - (time.time() + step_s))
        for topic, value in list(points.items()):
            client.publish(topic, int(value), 1)

    inputs = [(name, quantity) for name in SWITCHES for quantity in ("closed", "fault_flag", "lockout")]
    points = {f"gw/{name}/{quantity}": quantity == "closed" and name != "tie" for name, quantity in inputs}
    rows = [f"Line.{name},{quantity},gw/{name}/{quantity}," for name, quantity in inputs]
    rows += [
        f"Line.{name},{how}_command,do/{name}/{how},{{expires_s}}" for name in SWITCHES for how in ("open", "close")
    ]
    (lab.folder / "points.csv").write_text("\n".join(["device,quantity,address,payload", ",refresh,gw/poll,", *rows]))
    broker, lives_s, field = lab.broker(), [], mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    field.on_message = answer
    field.connect("127.0.0.1", broker.port)
    field.subscribe([("gw/poll", 1), ("do/#", 1)])
    field.loop_start()
    try:
        step(0)
        options = ("--points=points.csv", "--mode=auto", "--lease-s=0", broker.option)
        lab.start(sys.executable, "-c", STEPPED, "agent", CASE, *options).says("The snapshot is in")
        step(step_s)
        points |= {"gw/north_breaker/closed": 0, "gw/north_breaker/lockout": 1, "gw/north_breaker/fault_flag": 1}
        field.publish("gw/poll", "", 1)
        assert until(lambda: lives_s, "a command")[0] == pytest.approx(LIFE_S, abs=LIFE_S)
    finally:
        field.disconnect()
        field.loop_stop()
