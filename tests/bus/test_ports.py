"""A port that is handed out can be listened on, whatever else the machine is starting."""

import socket
import subprocess
import sys
import threading

import pytest

from gridmend.runtime import ports


@pytest.fixture
def two_runs(monkeypatch):
    """Only these are to be had. They lie within a run that is claimed, so no other test can take them."""
    first = ports.free_ports()
    monkeypatch.setattr(ports, "RUN", 3)
    monkeypatch.setattr(ports, "_FIRST_PORTS", [first + 3, first + 6] * 50)
    return [first + 3, first + 6]


def test_no_run_is_given_twice_though_nothing_listens_on_it_yet(two_runs):
    assert {ports.free_ports(), ports.free_ports()} == set(two_runs)
    asking = f"from gridmend.runtime import ports; ports._FIRST_PORTS = {two_runs} * 50; ports.free_ports()"
    other = subprocess.run([sys.executable, "-c", asking], capture_output=True, text=True, check=False)
    assert "no run of loopback ports is free" in other.stderr


def test_a_run_with_a_server_in_it_is_passed_over(two_runs):
    with socket.create_server((ports.HOST, two_runs[0] + ports.RUN - 1)):
        assert ports.free_ports() == two_runs[1]
        with pytest.raises(OSError, match="no run"):
            ports.free_ports()


def test_a_child_that_is_starting_meanwhile_does_not_hold_the_port():
    done = threading.Event()

    def start_children():
        while not done.is_set():
            subprocess.run(["true"], check=True)

    for _ in range(6):
        threading.Thread(target=start_children, daemon=True).start()
    try:
        servers = [socket.create_server((ports.HOST, ports.free_ports())) for _ in range(40)]
    finally:
        done.set()
    assert len({server.getsockname() for server in servers}) == 40
    for server in servers:
        server.close()
