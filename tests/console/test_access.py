"""The console's server on a real broker, with a listener that hears whatever the console sends to an agent."""

import threading
from contextlib import ExitStack
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import httpx
import pytest

from gridmend.bus.messages.base import Channel
from gridmend.bus.mqtt.connection import Connection
from gridmend.console import session
from gridmend.console.access import AccessControl
from gridmend.console.server import TOKEN, serve
from gridmend.errors import InputError
from tests.bus.lab import Lab, collect
from tests.console.village import CASE

STOP = {"kind": "stop"}


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    with ExitStack() as stack:
        stack.enter_context(pytest.MonkeyPatch.context()).setattr(session, "ANSWER_S", 0.01)  # no agent will answer
        broker = stack.enter_context(Lab(tmp_path_factory.mktemp("guard"))).broker().address
        url, token = stack.enter_context(serve(CASE, broker, "test", operator="night shift")).split("#token=")
        yield SimpleNamespace(
            broker=broker,
            url=url,
            token=token,
            signed={"Authorization": f"Bearer {token}"},
            http=stack.enter_context(httpx.Client(base_url=url, trust_env=False, timeout=60)),
            bus=stack.enter_context(Connection(broker, "test", {Channel.OPERATOR, Channel.INJECT})),
        )


def sent_so_far(served):
    """Messages arrive in order, so all that were sent come before one more that is allowed."""
    served.http.post("api/actions", json={"kind": "reject", "plan": "last"}, headers=served.signed)
    heard = collect(served.bus, 1)
    while heard[-1].kind != "reject":
        heard += collect(served.bus, 1)
    return heard[:-1]


def test_it_listens_on_loopback_and_an_action_with_the_token_reaches_the_bus(served):
    assert served.url.startswith("http://127.0.0.1:")
    tag = {"kind": "tag", "device": "LINE.Tie", "tag": "hot_line"}
    answer = served.http.post("api/actions", json=tag, headers=served.signed).json()
    assert not answer["accepted"] and "No answer" in answer["text"]
    assert [(m.kind, m.device, m.operator) for m in sent_so_far(served)] == [("tag", "Line.tie", "night shift")]


@pytest.mark.parametrize("authorization", [None, "Bearer", "Bearer wrong", "Bearer é".encode()])
def test_an_action_without_the_token_is_refused(served, authorization):
    headers = {"Authorization": authorization} if authorization else {}
    assert served.http.post("api/actions", json=STOP, headers=headers).status_code == 401
    assert sent_so_far(served) == []


@pytest.mark.parametrize(
    "headers", [{"Origin": "http://127.0.0.1:1"}, {"Origin": "null"}, {"Sec-Fetch-Site": "same-site"}]
)
def test_another_origin_is_refused_even_with_the_token(served, headers):
    assert served.http.post("api/actions", json=STOP, headers=served.signed | headers).status_code == 403
    assert served.http.get("api/view", headers=headers).status_code == 403
    assert sent_so_far(served) == []


def test_watching_needs_no_token_under_a_loopback_name_only(served):
    for host, code in [("localhost:80", 200), ("[::1]:80", 200), ("127.0.0.1", 200), ("elsewhere.invalid:80", 401)]:
        assert served.http.get("api/view", headers={"Host": host}).status_code == code
    assert served.http.get("api/view", headers=served.signed | {"Host": "elsewhere.invalid"}).json()["may_act"]


def test_beyond_loopback_even_watching_needs_the_token():
    request = SimpleNamespace(method="GET", scope={"path": "/api/grid"}, headers={"host": "127.0.0.1:8080"})
    assert AccessControl("secret", on_loopback=True).refusal(request) is None
    assert AccessControl("secret", on_loopback=False).refusal(request)[0] == 401


@pytest.mark.parametrize(
    ("body", "code", "cause"),
    [
        (b'{"kind": "tag", "device": "Line.tei", "tag": "hot_line"}', 422, 'Did you mean "Line.tie"'),
        (b'{"kind": "mode", "mode": "fast"}', 422, "mode"),
        (b'{"kind": "open", "device": "Line.tie"}', 422, "open"),
        (b"{", 422, "JSON"),
        (b" " * 20_000, 413, "16384 bytes"),
    ],
    ids=["device", "mode", "kind", "syntax", "size"],
)
def test_a_bad_request_is_refused_with_its_cause(served, body, code, cause):
    answer = served.http.post("api/actions", content=body, headers=served.signed | {"Content-Type": "application/json"})
    assert (answer.status_code, cause in answer.json()["detail"]) == (code, True)
    assert sent_so_far(served) == []


def test_no_fault_is_sent_to_a_field_that_is_not_a_simulator(served):
    answer = served.http.post("api/actions", json={"kind": "fault", "device": "Line.n1_n2"}, headers=served.signed)
    assert "Only a simulator" in answer.json()["text"]
    assert sent_so_far(served) == []


def test_another_sites_page_can_neither_act_nor_read_nor_frame_the_console(served, browser, tmp_path):
    (tmp_path / "index.html").write_text(f'<iframe src="{served.url}"></iframe>')
    attempts = """async ([url, token]) => {
        const post = {method: "POST", body: '{"kind": "stop"}'};
        await fetch(url + "api/actions", {...post, mode: "no-cors"}).catch(() => null);
        const headers = {Authorization: "Bearer " + token, "Content-Type": "application/json"};
        const tries = [fetch(url + "api/actions", {...post, headers}), fetch(url + "api/view")];
        return (await Promise.allSettled(tries)).map((result) => result.status);
    }"""
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path)) as site:
        threading.Thread(target=site.serve_forever, daemon=True).start()
        page = browser.new_page()
        page.goto(f"http://127.0.0.1:{site.server_port}/")
        results = page.evaluate(attempts, [served.url, served.token])
        site.shutdown()
    assert results == ["rejected", "rejected"]
    assert page.frames[1].locator("#stop").count() == 0
    assert sent_so_far(served) == []


def test_a_token_from_the_environment_works_and_is_not_in_the_address(served, monkeypatch):
    monkeypatch.setenv(TOKEN, "a-long-enough-token")
    with serve(CASE, served.broker, "other") as url, httpx.Client(base_url=url, trust_env=False, timeout=60) as http:
        assert "token" not in url
        assert http.get("api/view", headers={"Authorization": "Bearer a-long-enough-token"}).json()["may_act"]
        assert http.get("healthz").status_code == 200


def test_a_short_token_and_a_busy_port_are_refused_by_name(served, monkeypatch):
    port = httpx.URL(served.url).port
    with pytest.raises(InputError, match=f"port {port}: Address already in use"), serve(CASE, served.broker, "a", port):
        pass
    monkeypatch.setenv(TOKEN, "short")
    with pytest.raises(InputError, match=TOKEN), serve(CASE, served.broker, "a"):
        pass
