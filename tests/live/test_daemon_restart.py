"""Warm restarts. The box is on veth, which outlives it as a cable does."""

import csv
import signal
import struct
import subprocess
import time
import zlib

import pytest

from hosts import PATIENCE, wait_for
from lab import BINARY, CLIENT_V6, ROOT
from operating import Dialogue, Download, ask, events_in, repeating

# A state file that release 0.1.0 saved on two workers, and what its `flows` listed just before.
RELEASED_STATE = ROOT / "tests/app/daemon/state/released-0.1.0.state"
RELEASED_FLOWS = ROOT / "tests/live/released-0.1.0-flows.csv"
RELEASED_RULES = {
    "nat": {"pool": "203.0.113.8/31", "exempt": "192.0.2.0/24"},
    "forward web": {"protocol": "tcp, udp", "internal": "198.18.0.3:8080"},
    "static mail": {"external": "203.0.113.30", "internal": "198.18.0.4"},
    "rule mail-in": {"direction": "inbound", "destination": "198.18.0.4", "action": "allow"},
    "rule v6-in": {"direction": "inbound", "destination": CLIENT_V6, "action": "allow"},
    "timeouts": dict.fromkeys(
        ["tcp_opening", "tcp_established", "tcp_closing", "udp", "icmp", "other"], "24h"),
}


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


def saved_an_hour_ago(state):
    """The file as another boot would have saved it. docs/state-file.md has the header's fields."""
    times = struct.pack("!Q16xQ", int((time.time() - 3600) * 1000), 0)
    body = state[:12] + times + state[12 + len(times):-4]
    return body + struct.pack("!I", zlib.crc32(body))


@pytest.mark.parametrize("workers", [1, 2, 3, 4])
def test_the_releases_state_file_restores_whole_on_any_number_of_workers(make_lab, tmp_path,
                                                                         workers):
    state = tmp_path / "flows.state"
    lab = make_lab(workers=workers, rules={**RELEASED_RULES, "system": {"state_file": state}})
    state.write_bytes(saved_an_hour_ago(RELEASED_STATE.read_bytes()))
    assert "restored 40 flows after" in lab.start().messages()

    with open(RELEASED_FLOWS, newline="") as file:
        saved = list(csv.DictReader(file))
    fields = [field for field in saved[0] if field != "seconds_left"]

    def seconds_left(flows):
        return {tuple("" if flow[field] is None else str(flow[field]) for field in fields):
                int(flow["seconds_left"]) for flow in flows}

    before, after = seconds_left(saved), seconds_left(ask(lab, "flows"))
    assert len(before) == 40 and after.keys() == before.keys()
    assert all(3595 <= before[flow] - after[flow] <= 3600 + 2 * PATIENCE for flow in before)
