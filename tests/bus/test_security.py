"""The shipped pilot.conf and pilot.acl, on real Mosquitto, with the files made as docs/deployment.md says."""

import getpass
import re
import shutil
import subprocess
from contextlib import ExitStack
from types import SimpleNamespace

import pytest

from gridmend.bus.messages.base import Author, Channel
from gridmend.bus.messages.field import Command, Injection, OutageReport, Telemetry
from gridmend.bus.messages.operator import Approve
from gridmend.bus.mqtt.broker import Broker
from gridmend.bus.mqtt.connection import Connection
from gridmend.bus.mqtt.kept_stop import kept_stop
from gridmend.errors import InputError
from gridmend.runtime.ports import free_ports
from tests.bus.lab import CASE, RESTORABLE_KW, SCENARIO, Lab, collect, listens, program, summary_of, until
from tests.support import ROOT

USERS = ("agent", "field", "operator", "outage", "viewer", "tester")


def password(user):
    return f"s3cret-of-{user}"


@pytest.fixture(scope="module")
def pilot(tmp_path_factory):
    folder, port = tmp_path_factory.mktemp("pilot"), free_ports()
    program("openssl")
    recipe = re.search(r"```sh\n(openssl .*?)```", (ROOT / "docs/deployment.md").read_text(), re.DOTALL)[1]
    subprocess.run(["sh", "-ec", recipe], cwd=folder, check=True, capture_output=True)
    (folder / "passwords").write_text("".join(f"{user}:{password(user)}\n" for user in USERS))
    subprocess.run([program("mosquitto_passwd"), "-U", folder / "passwords"], check=True, capture_output=True)
    shutil.copy(ROOT / "configs/mosquitto/pilot.acl", folder)
    settings = (ROOT / "configs/mosquitto/pilot.conf").read_text().replace("/etc/mosquitto/gridmend", str(folder))
    settings = settings.replace("listener 8883", f"listener {port}").replace("listener 8884", f"listener {port + 1}")
    (folder / "pilot.conf").write_text(f"user {getpass.getuser()}\n{settings}")

    def login(user):
        return {"GRIDMEND_CA_FILE": str(folder / "ca.crt"), "GRIDMEND_USERNAME": user} | {
            "GRIDMEND_PASSWORD": password(user),
            "GRIDMEND_BROKER": f"mqtts://localhost:{port}",
        }

    with Lab(folder) as lab:
        lab.start(program("mosquitto"), "-c", folder / "pilot.conf")
        until(lambda: listens(port + 1), "Mosquitto")
        yield SimpleNamespace(folder=folder, port=port, login=login)


def join(environment, hears=frozenset(Channel)):
    return Connection(Broker.at(environment["GRIDMEND_BROKER"], environment), "acl", hears)


def test_each_user_can_say_only_what_is_theirs_to_say(pilot):
    def everything(user):
        author = Author(user, "s")
        yield Command(**author.header(0), command_id="c", device="Line.sw1", action="close", expires_s=9)
        yield Approve(**author.header(0), id="a", operator=user, plan="p")
        yield Telemetry(**author.header(0))
        yield OutageReport(**author.header(0), report_id="r", action="repair", device="Line.l1")
        yield Injection(**author.header(0), injection_id="i", action="fault", device="Line.l1")

    with join(pilot.login("viewer")) as viewer:
        for user in USERS:
            with join(pilot.login(user), {Channel.CLOCK}) as connection:
                connection.send_all(everything(user))
        with join(pilot.login("field"), {Channel.CLOCK}) as last:
            last.send(Telemetry(**Author("the end", "s").header(0)))
        heard = {(message.sender, message.kind) for message in collect(viewer, 7)}
    assert heard == {
        ("agent", "command"),
        ("operator", "approve"),
        ("field", "telemetry"),
        ("field", "outage_report"),
        ("outage", "outage_report"),
        ("tester", "injection"),
        ("the end", "telemetry"),
    }


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"GRIDMEND_PASSWORD": "wrong"}, "refused the login"),
        ({"GRIDMEND_PASSWORD": "", "GRIDMEND_USERNAME": ""}, "refused the login"),
        ({"GRIDMEND_CA_FILE": ""}, "certificate is not trusted"),
        ({"GRIDMEND_BROKER": "mqtts://127.0.0.1:{port}"}, "not trusted: IP address mismatch"),
        ({"GRIDMEND_BROKER": "mqtt://localhost:{port}", "GRIDMEND_CA_FILE": ""}, "may want TLS"),
        ({"GRIDMEND_BROKER": "mqtts://localhost:{next_port}"}, "certificate"),
    ],
)
def test_a_login_that_should_fail_does_and_says_why(pilot, change, cause):
    change = {key: value.format(port=pilot.port, next_port=pilot.port + 1) for key, value in change.items()}
    with pytest.raises(InputError, match=cause), ExitStack() as stack:
        stack.enter_context(join(pilot.login("agent") | change))


def test_a_fault_is_restored_over_tls_by_certificate_and_password_and_no_secret_is_written_down(pilot, lab):
    (secret := pilot.folder / "field.password").write_text(password("field") + "\n")
    by_certificate = {
        "GRIDMEND_BROKER": f"mqtts://localhost:{pilot.port + 1}",
        "GRIDMEND_CA_FILE": pilot.folder / "ca.crt",
        "GRIDMEND_CERT_FILE": pilot.folder / "agent.crt",
        "GRIDMEND_KEY_FILE": pilot.folder / "agent.key",
    }
    agent = lab.gridmend("agent", CASE, "--mode=auto", env=pilot.login("agent") | by_certificate)
    by_file = pilot.login("field") | {"GRIDMEND_PASSWORD": "", "GRIDMEND_PASSWORD_FILE": secret}
    lab.gridmend("sim", CASE, SCENARIO, "--out=out", env=by_file).ends_with(0)
    assert summary_of(lab.folder / "out")["restored_kw"] == RESTORABLE_KW
    assert "does not let" in lab.gridmend("stop", "--wait-s=1", env=pilot.login("viewer")).ends_with(1)
    lab.gridmend("stop", env=pilot.login("operator")).ends_with(0)
    viewers = Broker.at(pilot.login("viewer")["GRIDMEND_BROKER"], pilot.login("viewer"))
    assert kept_stop(viewers, "default").operator == "operator"
    lab.gridmend("mode", "advisory", env=pilot.login("operator")).ends_with(0)
    until(lambda: kept_stop(viewers, "default") is None, "the agent to have the stop forgotten")
    agent.terminate()
    agent.ends_with(0)
    written = {path.name: path.read_bytes() for path in lab.folder.rglob("*") if path.is_file()}
    assert "gridmend-default.sqlite" in written
    assert not [name for name, content in written.items() if b"s3cret" in content or b"PRIVATE KEY" in content]
