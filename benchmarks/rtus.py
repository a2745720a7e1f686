"""What DNP3 and Modbus cost, beside the bare libraries: `python -m benchmarks.rtus`."""

import argparse
import csv
import json
import multiprocessing
import queue
import random
import statistics
import subprocess
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import opendnp3
import psutil
from pymodbus.client import ModbusTcpClient

from gridmend.bus.messages.base import Author
from gridmend.bus.messages.field import Command, CommandResult
from gridmend.bus.pointmap.gateway import Gateway
from gridmend.bus.pointmap.point import ANALOGS
from gridmend.bus.pointmap.point_map import read_point_map
from gridmend.bus.rtu.clients import Clients
from gridmend.bus.rtu.exchange import ControlResult
from gridmend.demo.generator import DEMO, write_system
from gridmend.grid.opendss.power_flow import PowerFlow
from gridmend.runtime.ports import free_ports
from gridmend_sim.field import Field
from gridmend_sim.rtu.dnp3_outstation import Dnp3Outstation
from gridmend_sim.rtu.modbus_server import ModbusServer
from gridmend_sim.rtu.point_list import Served, list_points
from gridmend_sim.rtu.terminal import Terminal, Value
from gridmend_sim.scenario import Scenario
from tests.bus.lab import CASE, Lab
from tests.support import GRIDMEND

HOST, UNIT, TIE = "127.0.0.1", 10, "Line.tie"
COMMANDS, RTUS, POINTS, CHANGES_PER_S = 300, 100, 5000, 250
PROCESSES = multiprocessing.get_context("spawn")


def serve(case: Path, protocol: str, count: int, changes_per_s: int, map_path: Path, ready) -> None:
    """Shares a grid's points out among some RTUs, writes their map, and jiggles the measurements."""
    field, draw = Field(PowerFlow.load(case), Scenario(), "field"), random.Random(0)
    points = list_points(field, protocol)
    if count > 1:
        points = sorted((one for one in points if not one.is_output), key=lambda one: one.quantity in ANALOGS)[:POINTS]
    rows, analogs = [], []
    for first in range(count):
        own, port = renumbered(points[first::count]), free_ports()
        terminal = Terminal(field, own, lambda: None)
        server = (
            Dnp3Outstation(terminal, HOST, port, UNIT, 10)
            if protocol == "dnp3"
            else ModbusServer(terminal, HOST, port, UNIT)
        )
        server.show(values := terminal.values(field.opening_snapshot), is_event=False)
        server.start()
        analogs += [(server, point, value) for point, value in values.items() if point.quantity in ANALOGS]
        for one in own:
            address = f"{protocol}://{HOST}:{port}/{UNIT}/{one.table}/{one.number}"
            rows.append(
                (one.device, one.quantity, one.phase or "", address, one.scale, one.type and f"type={one.type}")
            )
    with map_path.open("w", newline="") as file:
        csv.writer(file).writerows([("device", "quantity", "phase", "address", "scale", "rtu_options"), *rows])
    ready.set()
    while True:
        time.sleep(0.1)
        for server, point, value in draw.sample(analogs, changes_per_s // 10):
            server.show({point: Value(value.number * draw.uniform(0.998, 1.002), "good")})


def renumbered(points: list[Served]) -> list[Served]:
    used, own = Counter[str](), []
    for point in points:
        own.append(point._replace(number=used[point.table]))
        used[point.table] += 2 if point.type == "float32" else 1
    return own


@contextmanager
def process(target: Callable[..., None], *arguments: object) -> Iterator[int]:
    started = PROCESSES.Process(target=target, args=(*arguments, ready := PROCESSES.Event()))
    started.start()
    try:
        assert ready.wait(300), "it did not start"
        yield started.pid
    finally:
        started.kill()


class Quiet(opendnp3.ISOEHandler):
    def BeginFragment(self, _response):
        pass

    def Process(self, _header, items):
        self.values = [(item.index, item.value.value) for item in items]

    def EndFragment(self, _response):
        pass


def bare_master(manager, port: int, kept: list):
    kept += [Quiet(), opendnp3.IMasterApplication()]
    config, endpoints = opendnp3.MasterStackConfig(), [opendnp3.IPEndpoint(HOST, port)]
    config.link.LocalAddr, config.link.RemoteAddr = 1, UNIT
    channel = manager.AddTCPClient(
        str(port), opendnp3.LogLevels.none(), opendnp3.ChannelRetry.Default(), endpoints, "0.0.0.0", None
    )
    master = channel.AddMaster(str(port), *kept[-2:], config)
    master.Enable()
    return master


def round_trips(protocol: str, folder: Path) -> None:
    """From a command to the RTU's acceptance. The two take turns, each with an RTU of its own."""
    maps, network = [folder / f"{protocol}-{who}.csv" for who in ("bare", "gridmend")], PowerFlow.load(CASE).network
    with process(serve, CASE, protocol, 1, 0, maps[0]), process(serve, CASE, protocol, 1, 0, maps[1]):
        output = read_point_map(maps[0], network).find(TIE, "command").rtu_address
        point_map, news, answers, kept = read_point_map(maps[1], network), queue.SimpleQueue(), queue.SimpleQueue(), []
        gateway, clients, author = (
            Gateway(point_map, "gateway"),
            Clients(point_map.rtus, news.put),
            Author("agent", "a"),
        )
        clients.allow("", may_write=True)
        manager, modbus = opendnp3.DNP3Manager(1), ModbusTcpClient(HOST, port=output.rtu.port)
        master, answer = bare_master(manager, output.rtu.port, kept) if protocol == "dnp3" else None, answers.put

        def bare(_number: int) -> None:
            if master is None:
                assert not modbus.write_coil(output.number, True, device_id=UNIT).isError()
                return
            close = opendnp3.ControlRelayOutputBlock(opendnp3.OperationType.PULSE_ON, opendnp3.TripCloseCode.CLOSE)
            master.SelectAndOperate(close, output.number, answer)
            assert answers.get().to_list()[0].status == opendnp3.CommandStatus.SUCCESS

        def gridmend(number: int) -> None:
            order = {"command_id": f"c{number}", "device": TIE, "action": "close", "expires_s": 1e9}
            gateway.step(1.0, [Command(**author.header(1.0), **order)])
            clients.operate(*gateway.take_rtu_requests(), time.monotonic() + 14)
            while not isinstance(heard := news.get(), ControlResult):
                gateway.hear_rtu(heard, 1.0)
            gateway.hear_rtu(heard, 1.0)
            assert [one.outcome for one in gateway.step(1.0) if isinstance(one, CommandResult)] == ["accepted"]

        time.sleep(1)
        while not news.empty():
            gateway.hear_rtu(news.get(), 0.0)
        gateway.step(1.0)
        times_ms = {bare: [], gridmend: []}
        for number in range(COMMANDS):
            for send, own_ms in times_ms.items():
                time.sleep(0.02)
                began = time.perf_counter()
                send(number)
                own_ms.append(1e3 * (time.perf_counter() - began))
        clients.close()
        manager.Shutdown()
    medians, worst = ([statistics.quantiles(ms, n=100)[at] for ms in times_ms.values()] for at in (49, 98))
    print(
        f"| {protocol} |", *(f"{one:.2f} | {own:.2f} | {own / one:.1f} |" for one, own in (medians, worst)), flush=True
    )


def poll_barely(protocol: str, map_path: Path, ready) -> None:
    """The same requests as the agent's, with nothing made of the answers."""
    ends, kept = Counter[tuple[int, str]](), []
    for row in csv.DictReader(map_path.open()):
        endpoint, _, table, number = row["address"].split("/")[2:]
        ends[int(endpoint.split(":")[1]), table] = int(number) + 1 + ("32" in row["rtu_options"])
    manager, ports = opendnp3.DNP3Manager(1), {port for port, _ in ends}
    clients = {port: ModbusTcpClient(HOST, port=port) for port in ports if protocol == "modbus"}
    for port in ports - clients.keys():
        master = bare_master(manager, port, kept)
        for classes, period_s in ((opendnp3.ClassField.AllEventClasses(), 1), (opendnp3.ClassField.AllClasses(), 5)):
            master.AddClassScan(classes, opendnp3.TimeDuration.Seconds(period_s), kept[-2])
    ready.set()
    while True:
        for port, client in clients.items():
            client.read_discrete_inputs(0, count=ends[port, "discrete"], device_id=UNIT)
            client.read_input_registers(0, count=ends[port, "input"], device_id=UNIT)
        time.sleep(1 - time.time() % 1)


def share_of_a_core(pid: int, for_s: float) -> float:
    time.sleep(10)
    return psutil.Process(pid).cpu_percent(for_s) / 100


def many_rtus(protocol: str, case: Path, folder: Path, for_s: float) -> None:
    """The whole agent, with its journal on disk and a broker."""
    map_path = folder / f"{protocol}-many.csv"
    with process(serve, case, protocol, RTUS, CHANGES_PER_S, map_path), Lab(folder) as lab:
        with process(poll_barely, protocol, map_path) as pid:
            bare = share_of_a_core(pid, for_s)
        broker = lab.broker()
        agent = lab.gridmend("agent", case, "--points", map_path, f"--journal={protocol}.sqlite", broker.option)
        agent.says("in charge")
        own = share_of_a_core(agent.pid, for_s)
        listed = subprocess.run([*GRIDMEND, "points", "--json", broker.option], capture_output=True, check=True).stdout
        good = sum(point["quality"] == "good" for point in json.loads(listed)["points"])
        losses = agent.output.count(f"{protocol}://")
    print(f"| {protocol} | {good:,} | {losses} | {bare:.1%} | {own:.1%} | {own / bare:.1f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--for-s", type=float, default=30, help="how long to watch the use of the processor")
    for_s = parser.parse_args().for_s
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        print("| Protocol | Bare, median ms | Gridmend | Ratio | Bare, 99th | Gridmend | Ratio |\n|" + " --- |" * 7)
        for protocol in ("dnp3", "modbus"):
            round_trips(protocol, folder)
        case = write_system(folder / "grid", DEMO.times(6), bare=True)
        print("\n| Protocol | Good points | RTUs lost | Bare, of a core | The agent | Ratio |\n|" + " --- |" * 6)
        for protocol in ("dnp3", "modbus"):
            many_rtus(protocol, case, folder, for_s)


if __name__ == "__main__":
    main()
