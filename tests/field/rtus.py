"""The village with a DNP3 outstation or a Modbus server at each switch."""

from tests.field.rig import BREAKERS, SWITCHES, Village, later
from tests.rtu.peers import ONLINE, ModbusServer, Outstation

INDEX = {"closed": 0, "fault_flag": 1, "lockout": 2, "kw": 3}
COMMAND, LACKING = 8, 9
TRIP, CLOSE = 0x81, 0x41


class Rtus(Village):
    def __init__(self, rig):
        super().__init__(lambda text: rig.log("field", text))
        self.delay_s, self.bad, self.rtus = {}, set(), {name: self._start(name) for name in SWITCHES}
        self.ports = {name: rtu.port for name, rtu in self.rtus.items()}
        rig.closing += self.rtus.values()
        for point, value in self.points.items():
            self._show(point, value)

    def changed(self, switch, quantity):
        point = switch, quantity
        if point in self.delay_s:
            later(self.delay_s[point], self._show, point, self.points[point])
        else:
            self._show(point, self.points[point])

    def spoil(self, point):
        self.bad.add(point)
        self._show(point, False)

    def silence(self, point):
        """Its whole RTU, as one that answers has every point."""
        self.rtus[point[0]].close()

    def point_map(self, mistyped=()):
        return [
            (f"Line.{name}", quantity, self.address(name, quantity, LACKING if (name, quantity) in mistyped else None))
            for name in SWITCHES
            for quantity in ["closed", "fault_flag", "command"] + ["lockout", "kw"] * (name in BREAKERS)
        ]


class Dnp3Rtus(Rtus):
    def address(self, switch, quantity, index=None):
        table = {"command": "bo", "kw": "ai"}.get(quantity, "bi")
        return f"dnp3://127.0.0.1:{self.ports[switch]}/10/{table}/{index or INDEX.get(quantity, COMMAND)}"

    def replay(self, point, value, age_s):
        self.rtus[point[0]].set(INDEX[point[1]], value, age_s=age_s, static=False)

    def _start(self, name):
        outstation = Outstation(unsolicited=name in BREAKERS)
        outstation.on_operate = lambda one: self.operate(name, {TRIP: False, CLOSE: True}[one.command.control_code])
        return outstation

    def _show(self, point, value):
        is_bad = point in self.bad
        self.rtus[point[0]].set(INDEX[point[1]], False if is_bad else value, 0 if is_bad else ONLINE)


class ModbusRtus(Rtus):
    def address(self, switch, quantity, index=None):
        table = "coil" if quantity == "command" else "input"
        return f"modbus://127.0.0.1:{self.ports[switch]}/1/{table}/{index or INDEX.get(quantity, COMMAND)}"

    def _start(self, name):
        server = ModbusServer()
        server.on_operate = lambda _, values: self.operate(name, bool(values[0]))
        return server

    def _show(self, point, value):
        self.rtus[point[0]].registers[INDEX[point[1]]] = 0xFFFF if point in self.bad else int(value)
