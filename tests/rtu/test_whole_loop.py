"""The agent and the simulator as processes, with each other and with other people's stacks."""

import csv
import json
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from py1815.master.sync import Master
from pymodbus.client import ModbusTcpClient
from pymodbus.constants import ExcCodes

from gridmend import demo
from gridmend.bus.messages.agent import Notice
from gridmend.bus.mqtt.client import OperatorClient
from gridmend.bus.mqtt.local_broker import LOOK_S
from gridmend.runtime.ports import free_ports
from tests.bus.lab import CASE, RESTORABLE_KW, Lab, listens, program, steps_of, summary_of, until
from tests.models.mill import mill
from tests.rtu.peers import ModbusServer, Proxy
from tests.support import feeder, referee

SELECT, OPERATE, TRIP, CLOSE = "3", "4", "2", "1"


def rows_of(path):
    return list(csv.DictReader(path.read_text("utf-8-sig").splitlines()[1:]))


def simulator(lab, broker, protocol, *arguments):
    """With the index of each point by its device and quantity."""
    port = free_ports()
    process = lab.gridmend("sim", CASE, *arguments, f"--bus={protocol}", f"--port={port}", broker.option, "--out=out")
    process.says("serving")
    listed = rows_of(lab.folder / "out/point_list.csv")
    process.port, process.index = port, {(row["device"], row["quantity"]): int(row["index"]) for row in listed}
    return process


def decoded(folder, passed):
    """The function, index and trip or close code of each control, as Wireshark reads them."""
    dump = "".join(f"{'O' if is_masters else 'I'} 0000 {data.hex(' ')}\n" for is_masters, data in passed)
    capture = folder / "run.pcap"
    subprocess.run(
        [program("text2pcap"), "-q", "-D", "-T", "20000,50000", "-", capture], input=dump.encode(), check=True
    )

    def tshark(condition, *fields):
        command = [program("tshark"), "-r", capture, "-Y", condition, "-T", "fields", *(f"-e{name}" for name in fields)]
        return [line.split() for line in subprocess.run(command, capture_output=True, text=True).stdout.splitlines()]

    assert tshark("_ws.malformed || dnp.hdr.CRC.status == 0 || dnp.data_chunk.CRC.status == 0", "frame.number") == []
    return tshark("dnp3.al.func in {3..6}", "dnp3.al.func", "dnp3.al.index", "dnp3.ctl.trip")


def test_a_capture_has_one_select_and_one_operate_for_each_step(lab, own):
    broker = lab.broker()
    (scenario := lab.folder / "quiet.toml").write_text("")
    field = simulator(lab, broker, "dnp3", scenario, "--speed=5")
    proxy, written = own(Proxy(field.port)), (lab.folder / "out/point_map.csv").read_text()
    (lab.folder / "points.csv").write_text(written.replace(f"127.0.0.1:{field.port}/", f"localhost:{proxy.port}/"))
    agent = lab.gridmend("agent", CASE, "--points=points.csv", "--mode=auto", "--lease-s=0", broker.option)
    agent.says("in charge")
    lab.gridmend("inject", "fault", "Line.n3_n4", broker.option).ends_with(0)
    agent.says(f"{RESTORABLE_KW} of 2100 kW is restored")
    for process in (agent, field):
        process.terminate()
        process.ends_with(0)
    commands = steps_of(lab.folder / "out")[2:]
    assert len(commands) == 4
    assert decoded(lab.folder, proxy.passed) == [
        [function, str(field.index[step["device"], "command"]), CLOSE if step["action"] == "close" else TRIP]
        for step in commands
        for function in (SELECT, OPERATE)
    ]


def test_another_stacks_master_polls_and_operates_the_simulator(lab):
    (scenario := lab.folder / "local.toml").write_text('failures = [{device = "Line.tie", kind = "local"}]\n')
    field = simulator(lab, lab.broker(), "dnp3", scenario)
    closed, command = (field.index["Line.north_sw2", quantity] for quantity in ("closed", "command"))
    with closing(Master()) as master:
        outstation = master.add("field", host="127.0.0.1", port=field.port, outstation_address=10, master_address=1)

        def north_kw():
            outstation.integrity_poll()
            return 0.1 * outstation.store.analog_input(field.index["Line.north_breaker", "kw"]).value

        before_kw = north_kw()
        assert (before_kw, outstation.store.binary_input(closed).value) == (pytest.approx(2000, rel=0.05), True)
        for refused in ({command: "pulse_on"}, {999: "trip"}, {field.index["Line.tie", "command"]: "close"}):
            assert outstation.operate(binary_outputs=refused, mode="select").accepted is False
        assert outstation.operate(binary_outputs={command: "trip"}, mode="select").accepted
        until(lambda: north_kw() < before_kw - 500)
        assert outstation.store.binary_input(closed).value is False
    field.terminate()
    field.ends_with(0)
    assert [(step["action"], step["device"]) for step in steps_of(lab.folder / "out")] == [("open", "Line.north_sw2")]


def test_a_plain_modbus_client_polls_and_operates_the_simulator(lab):
    field = simulator(lab, lab.broker(), "modbus")
    closed, command = (field.index["Line.north_sw2", quantity] for quantity in ("closed", "command"))
    with ModbusTcpClient("127.0.0.1", port=field.port) as client:
        words = client.read_input_registers(field.index["Line.north_breaker", "kw"], count=2).registers
        assert client.convert_from_registers(words, client.DATATYPE.FLOAT32) == pytest.approx(2000, rel=0.05)
        assert (client.read_discrete_inputs(closed).bits[0], client.read_coils(command).bits[0]) == (True, True)
        assert client.write_coil(9999, True).exception_code == 2
        assert not client.write_coil(command, False).isError()
        until(lambda: not client.read_discrete_inputs(closed).bits[0])
    assert "Cannot listen on 127.0.0.1" in lab.gridmend("sim", CASE, "--bus=modbus", f"--port={field.port}").ends_with(
        2
    )


def test_with_no_broker_the_agent_starts_one_and_another_if_that_ends(lab):
    assert not listens(1883), "this test needs the usual port of MQTT"
    port = free_ports()
    field = lab.gridmend("sim", CASE, "--bus=modbus", f"--port={port}")
    field.says("serving")
    agent = lab.gridmend("agent", CASE, "--points=point_map.csv")
    agent.says("in charge")
    field.terminate()
    agent.says("started the embedded broker")
    agent.says(f"modbus://127.0.0.1:{port}/1: there is no connection")
    assert json.loads(lab.gridmend("status", "--json").ends_with(0))["mode"] == "advisory"
    agent.terminate()
    agent.ends_with(0)
    assert not listens(1883)


def test_the_simulator_starts_the_broker_that_is_named_if_none_runs(lab):
    port = free_ports()
    broker = f"--broker=mqtt://127.0.0.1:{port}"
    field = lab.gridmend("sim", CASE, "--bus=dnp3", "--port=0", broker)
    field.says("serving")
    assert ("started the embedded broker" in field.output, listens(port)) == (True, True)
    field.terminate()
    field.ends_with(0)
    assert not listens(port)
    with_a_login = lab.gridmend("sim", CASE, "--bus=dnp3", "--port=0", broker, env={"GRIDMEND_USERNAME": "field"})
    assert "Cannot join the MQTT broker" in with_a_login.ends_with(2)


def test_a_named_broker_that_restarts_gets_its_port_back(lab):
    broker = lab.broker()
    field = simulator(lab, broker, "modbus")
    broker.kill()
    field.says("lost the broker")
    time.sleep(3 * LOOK_S)
    lab.broker(port=broker.port)
    until(lambda: field.output.count("joined the broker") == 2)
    assert "embedded" not in field.output


def test_operators_and_the_health_check_are_told_of_a_coil_that_stays_on(lab, own):
    broker, server, health = lab.broker(), own(ModbusServer()), free_ports()
    switches = ("north_breaker", "north_sw1", "north_sw2", "south_breaker", "south_sw1", "tie")
    inputs = [(name, quantity) for name in switches for quantity in ("closed", "fault_flag", "lockout")]
    root = f"modbus://127.0.0.1:{server.port}/1"
    rows = [f"Line.{name},{quantity},{root}/discrete/{index}" for index, (name, quantity) in enumerate(inputs)]
    outputs = [(name, quantity) for name in switches for quantity in ("open_command", "close_command")]
    rows += [f"Line.{name},{quantity},{root}/coil/{index}" for index, (name, quantity) in enumerate(outputs, 100)]
    (lab.folder / "points.csv").write_text("\n".join(["device,quantity,address", *rows]))
    server.bits = {index: quantity == "closed" and name != "tie" for index, (name, quantity) in enumerate(inputs)}
    server.on_operate = lambda *_: setattr(server, "exception", ExcCodes.DEVICE_BUSY)
    options = ("--points=points.csv", "--mode=auto", "--lease-s=0", f"--metrics-port={health}", broker.option)
    agent = lab.gridmend("agent", CASE, *options)
    agent.says("The snapshot is in")
    with OperatorClient(broker.address, "default") as operator:
        server.bits |= {0: False, 1: True, 2: True, 4: True}  # the breaker locks out, for a fault beyond north_sw1
        notice = operator.wait_for(Notice, 30, lambda notice: "may still be on" in notice.text)
    assert getattr(notice, "level", None) == "alarm", agent.output
    assert "may still be on" in lab.gridmend("health", f"--port={health}").ends_with(1)


RUNS = {
    "demo over dnp3": ("dnp3", lambda _: demo.CASE, demo.SCENARIO.read_text(), "15:00", 4000),
    "ieee9500 over dnp3": (
        "dnp3",
        lambda _: feeder("ieee9500/case.toml"),
        'events = [{at_s = 10, action = "fault", device = "Line.ln6326450-1"}]',
        None,
        2200,
    ),
    "pole banks over modbus": (
        "modbus",
        lambda folder: mill(folder, like="single_pole_banks"),
        'events = [{at_s = 0, action = "fault", device = "Line.a12"}]',
        None,
        500,
    ),
}


@pytest.fixture(scope="module")
def runs(request, tmp_path_factory):
    """They mostly wait, and so run side by side."""

    def run(name):
        protocol, case_in, scenario, at, _ = RUNS[name]
        case = case_in(folders[name])
        with Lab(folders[name]) as lab:
            (lab.folder / "scenario.toml").write_text(scenario)
            lab.gridmend("cosim", case, "scenario.toml", f"--bus={protocol}", "--out=out").ends_with(0)
        assert "blind" not in (lab.folder / "out/agent.log").read_text().rpartition("is restored")[2]  # at the end
        return referee(case, steps_of(lab.folder / "out"), at), summary_of(lab.folder / "out")

    chosen = [
        item.callspec.params["name"]
        for item in request.session.items
        if item.originalname == "test_the_referee_accepts_a_run"
    ]
    folders = {name: tmp_path_factory.mktemp("run") for name in chosen}
    with ThreadPoolExecutor() as pool:
        yield {name: pool.submit(run, name) for name in chosen}


@pytest.mark.parametrize("name", RUNS)
def test_the_referee_accepts_a_run(runs, name):
    verdict, summary = runs[name].result()
    assert (verdict["broken"], verdict["restored_kw"] >= RUNS[name][-1]) == ([], True)
    assert summary["commands"]["received"] == summary["commands"]["done"]
