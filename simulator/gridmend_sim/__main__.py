"""The simulator's process. `gridmend sim` and `gridmend cosim` start it, with a `SimulatorLaunch` as its argument."""

import gc
import os
import sys

from gridmend.bus.transport import serve
from gridmend.errors import InputError
from gridmend.runtime.launch import Joining, SimulatorLaunch
from gridmend.runtime.lifetime import EXIT_FAILED, RunError, Shutdown, leave
from gridmend.runtime.logs import start_logging
from gridmend.runtime.metrics import Monitor
from gridmend_sim.service.run import Run

EXIT_BAD_INPUT = 2


def simulate(launch: SimulatorLaunch) -> None:
    run = Run(launch)
    joining = launch.joining or _ask_where_to_join()
    shutdown, monitor = Shutdown(), Monitor()
    monitor.readings.append(run.readings)
    start_logging("simulator")
    gc.freeze()  # a full collection of a large model would outlast a scan
    sys.setswitchinterval(0.001)  # and so that the power flow's thread lets a scan begin on time
    if joining.bus == "helics":
        from gridmend_sim.service.helics_transport import join
    elif joining.bus in ("dnp3", "modbus"):
        from gridmend_sim.service.rtu_transport import join
    else:
        from gridmend_sim.service.mqtt_transport import join
    with monitor.serving(joining.metrics_host, joining.metrics_port):
        try:
            serve(run, join(run, joining, shutdown, monitor))
        except RunError:
            run.finish()
            raise
        run.finish()


def _ask_where_to_join() -> Joining:
    """The files are good, so the parent may now start the broker."""
    print("ready", flush=True)
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # nobody reads the pipe from now on, and HELICS may print
    if not (line := sys.stdin.readline()):
        leave(EXIT_FAILED)
    return Joining.model_validate_json(line)


if __name__ == "__main__":
    if len(sys.argv) != 2 or not sys.argv[1].startswith("{"):
        leave(EXIT_BAD_INPUT, 'Start the simulator with "gridmend sim".')
    try:
        simulate(SimulatorLaunch.model_validate_json(sys.argv[1]))
    except InputError as error:
        leave(EXIT_BAD_INPUT, str(error))
    except RunError as error:
        leave(EXIT_FAILED, str(error))
    except KeyboardInterrupt:
        leave(EXIT_FAILED)
    leave()
