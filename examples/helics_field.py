"""A HELICS federate that knows nothing of Gridmend. helics_points.csv maps its keys.

Each simulated second it obeys any command and publishes every point as a typed value. It starts a broker for itself
and the agent, and leaves at the end of the run.
"""

import argparse

import helics as h
from village import BREAKERS, SECTION_LINES, SWITCHES, Village

FAULT_S = 10


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--port", type=int, default=23404, help="for the broker")
    parser.add_argument("--fault", choices=SECTION_LINES, default="Line.n3_n4")
    parser.add_argument("--until", type=int, default=90, help="simulated seconds")
    options = parser.parse_args()

    broker = h.helicsCreateBroker("zmq", "", f"--federates=2 --port={options.port} --loglevel=error")
    info = h.helicsCreateFederateInfo()
    h.helicsFederateInfoSetCoreTypeFromString(info, "zmq")
    h.helicsFederateInfoSetBrokerPort(info, options.port)
    h.helicsFederateInfoSetFlagOption(info, h.HELICS_FLAG_UNINTERRUPTIBLE, True)
    federate = h.helicsCreateValueFederate("village", info)

    village = Village()
    tables = {"closed": village.closed, "lockout": village.lockout, "fault": village.fault_flag}
    statuses = [
        (h.helicsFederateRegisterGlobalTypePublication(federate, f"lab/{switch}/{point}", "boolean"), table, switch)
        for switch in SWITCHES
        for point, table in tables.items()
    ]
    meters = {
        breaker: h.helicsFederateRegisterGlobalTypePublication(federate, f"lab/{breaker}/injection_mw", "double")
        for breaker in BREAKERS
    }
    controls = {switch: h.helicsFederateRegisterSubscription(federate, f"lab/{switch}/control") for switch in SWITCHES}

    h.helicsFederateEnterExecutingMode(federate)
    for second in range(1, options.until + 1):
        now_s = h.helicsFederateRequestTime(federate, second)
        for switch, control in controls.items():
            if h.helicsInputIsUpdated(control):
                village.operate(now_s, switch, close=h.helicsInputGetString(control) == "1")
        if second == FAULT_S:
            village.fault(now_s, options.fault)
        for publication, table, switch in statuses:
            h.helicsPublicationPublishBoolean(publication, table[switch])
        for breaker, publication in meters.items():
            h.helicsPublicationPublishDouble(publication, -village.kw(breaker) / 1000)
    h.helicsFederateDisconnect(federate)
    h.helicsBrokerWaitForDisconnect(broker, 30_000)


if __name__ == "__main__":
    main()
