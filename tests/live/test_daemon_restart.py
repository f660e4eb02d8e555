"""Warm restarts. The box is on veth, which outlives it as a cable does."""

import signal
import subprocess

import pytest

from hosts import PATIENCE, wait_for
from lab import BINARY
from operating import Dialogue, Download, ask, events_in, repeating


@pytest.fixture
def lab(make_lab, tmp_path):
    rules = {"system": {"state_file": tmp_path / "flows.state"},
             "log": {"file": tmp_path / "events.jsonl"}}
    lab = make_lab(device="af_packet", workers=2, rules=rules)
    lab.usual_rules = rules
    return lab.start()


def test_a_download_survives_a_restart(lab, tmp_path):
    download = Download(lab)
    with repeating(download.move_a_chunk):
        wait_for(lambda: download.chunks > 10, "the download to begin")
        lab.stop()
        chunks = download.chunks
        lab.start()
        wait_for(lambda: download.chunks > chunks + 10, "the download to go on")
    assert download.is_intact()
    assert "restored 1 flow after" in lab.messages()
    assert ask(lab, "stats")["flows_created"] == 0
    assert [event["event"] for event in events_in(tmp_path / "events.jsonl")] == ["mapping_start"]


def test_a_crash_brings_back_no_killed_flow_and_its_socket_is_replaced(lab):
    Dialogue(lab, 7)
    lab.stop()
    lab.start()
    assert ask(lab, "kill", "--all") == {"killed": 1}
    lab.process.kill()
    lab.process.wait()
    assert lab.socket.is_socket()
    lab.start()
    assert ask(lab, "flows") == []


def test_a_failed_start_keeps_the_flows(lab):
    flow = Dialogue(lab, 7)
    lab.stop()
    lab.write_rules({**lab.usual_rules, "outside": {"device": "af_packet:absent"}})
    with lab.box.entered():
        failed = subprocess.run([BINARY, "run", lab.rules_file], capture_output=True, text=True,
                                timeout=PATIENCE)
    assert failed.returncode != 0 and "absent" in failed.stderr
    lab.write_rules(lab.usual_rules)
    lab.start()
    assert flow.is_answered()


def test_a_damaged_file_is_set_aside_and_the_box_starts_empty(lab, tmp_path):
    Dialogue(lab, 7)
    lab.stop()
    damaged = (tmp_path / "flows.state").read_bytes()[:-1]
    (tmp_path / "flows.state").write_bytes(damaged)
    lab.start()
    assert "set aside as flows.state.bad" in lab.messages()
    assert (tmp_path / "flows.state.bad").read_bytes() == damaged
    assert ask(lab, "flows") == []


def test_a_failed_save_is_an_error_and_ends_the_mappings(lab, tmp_path):
    Dialogue(lab, 7)
    (tmp_path / "flows.state.new").mkdir()
    lab.process.send_signal(signal.SIGTERM)
    assert lab.process.wait(PATIENCE) == 1
    assert "the flows were not saved" in lab.messages()
    assert events_in(tmp_path / "events.jsonl")[-1]["event"] == "mapping_end"
