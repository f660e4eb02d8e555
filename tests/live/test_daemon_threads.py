"""Every control path at once. If CUCKOOWALL is a ThreadSanitizer build, any report fails."""

import itertools
import os
import signal

import pytest

from lab import CLIENT, NEIGHBOUR, SERVER, curl
from operating import DENY_PORT_7, Dialogue, Download, ask, repeating


@pytest.mark.tsan
def test_every_control_path_at_once_under_traffic(make_lab, tmp_path):
    rules = {"system": {"state_file": tmp_path / "flows.state"},
             "log": {"file": tmp_path / "events.jsonl", "ipfix": "127.0.0.1:4739"},
             "metrics": {"listen": "127.0.0.1:9464"}}
    lab = make_lab(device="af_packet", workers=2, rules=rules)
    environment = {**os.environ, "TSAN_OPTIONS": "halt_on_error=1"}
    lab.start(env=environment)
    download = Download(lab)
    senders = itertools.cycle([Dialogue(lab, 8, CLIENT), Dialogue(lab, 9, NEIGHBOUR)])
    ports = itertools.cycle(range(1000, 2000))

    def open_and_kill():
        for _ in range(50):
            next(senders).client.sendto(b"", (SERVER, next(ports)))
        ask(lab, "kill", "--protocol", "udp")

    def trace():
        assert lab.command("trace", "--count", "200", "--time", "1s").returncode == 0

    with repeating(download.move_a_chunk, open_and_kill, trace, trace,
                   lambda: ask(lab, "flows"), lambda: ask(lab, "stats"),
                   lambda: curl(lab.box, "http://127.0.0.1:9464/metrics")):
        for number in range(6):
            lab.write_rules({**rules, **(DENY_PORT_7 if number % 2 else {})})
            ask(lab, "reload")
        lab.process.send_signal(signal.SIGHUP)
        ask(lab, "reload")

    lab.stop()
    assert "ThreadSanitizer" not in lab.messages()
    lab.start(env=environment)
    assert download.is_intact()
    lab.stop()
    assert "ThreadSanitizer" not in lab.messages()
