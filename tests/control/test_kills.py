"""kill -9 of a real agent, on a real broker."""

from gridmend.control.journal.store import read_journal
from gridmend.control.replay import replay
from tests.bus.lab import CASE, RESTORABLE_KW, SCENARIO, Lab, steps_of, summary_of, until
from tests.control.rig import RESTORATION
from tests.support import referee


def test_an_agent_killed_at_every_command_finishes_the_job_and_repeats_nothing(tmp_path):
    journal, scenario = tmp_path / "journal.sqlite", tmp_path / "travel.toml"
    scenario.write_text(SCENARIO.read_text() + "\n[devices]\ntravel_s = 1\n[cold_load]\npeak = 1\n")

    def written(kind):
        return [entry.payload for entry in read_journal(journal) if entry.kind == kind]

    with Lab(tmp_path) as lab:
        broker = lab.broker("mosquitto")
        simulator = lab.gridmend("sim", CASE, scenario, broker.option, "--speed=3", "--scan-s=1", "--out=out")

        def start():
            agent = lab.gridmend("agent", CASE, "--mode=auto", broker.option, f"--journal={journal}", "--lease-s=0")
            agent.says("joined the broker")
            return agent

        for _ in RESTORATION:
            before = len(written("command")) if journal.exists() else 0
            agent = start()
            until(lambda before=before: len(written("command")) > before or _is_done(written("notice")), "a command")
            agent.kill()
            agent.wait()
        agent = start()
        until(lambda: _is_done(written("notice")), "the restoration")
        for process in (agent, simulator):
            process.terminate()
            process.ends_with(0)

    steps = steps_of(tmp_path / "out")
    assert sorted(f"{step['action']} {step['device']}" for step in steps[2:]) == sorted(RESTORATION)
    assert referee(CASE, steps)["broken"] == []
    assert summary_of(tmp_path / "out")["restored_kw"] == RESTORABLE_KW
    assert len({start["session"] for start in written("start")}) >= 2
    assert [decision for decision in replay(journal) if not decision.is_same] == []


def _is_done(notices):
    return any(notice["event"] == "done" for notice in notices)
