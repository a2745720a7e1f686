"""A fault in every section of a feeder, and its repair an hour later."""

from gridmend.bus.messages.operator import Approve
from tests.control.rig import engines, event, fault, make
from tests.support import feeder

MOST_APPROVALS = 3


def with_less_search(name, folder):
    """The case as it is published, but for the planner's effort, to keep the test short."""
    published = feeder(name)
    text = f'[feeder]\nmodel = "{published.name}"' if published.suffix == ".dss" else published.read_text()
    text = text.replace('model = "', f'model = "{published.parent.as_posix()}/')
    (case := folder / "case.toml").write_text(f"{text}\n[planning]\neffort = 0.2\ndeadline_s = 200\n")
    return case


def faults_that_a_switch_clears(case):
    network, normal = engines(case).network, engines(case).planner.verifier.normal
    lines = (section.name for section in network.sections if section.name in section.branches)
    return [line for line in lines if network.sources.keys().isdisjoint(normal.tripping([line]))]


def after_a_long_repair(case, line):
    """The kW that stays out, and the limits that an operator had to pass."""
    agent = {"stale_s": 2000, "heartbeat_s": 600}
    world = make(fault(line), event(3610, "repair", line), case=case, telemetry={"scan_s": 900}, agent=agent)
    assert world.run()
    passed = []
    while world.status.awaiting and len(passed) < MOST_APPROVALS:
        passed.append(world.status.plan.past_limit.element)
        world.ask(Approve, plan=world.status.plan.id, past_limit=passed[-1])
        assert world.run()
    out = engines(case).planner.verifier.normal.served & ~world.field.state.served
    return round(world.network.load_kw[out].sum()), passed


def left_out_after_each_repair(name, folder):
    case = with_less_search(name, folder)
    ends = {line: after_a_long_repair(case, line) for line in faults_that_a_switch_clears(case)}
    assert ends
    return {line: kw for line, (kw, _) in ends.items() if kw}
