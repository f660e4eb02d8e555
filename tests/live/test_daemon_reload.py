"""Reloads under traffic."""

import os
import signal
import socket

import pytest

from connections import Service
from hosts import PATIENCE, wait_for
from lab import BOX, CLIENT, ISP, PUBLIC, SERVER
from operating import DENY_PORT_7, Dialogue, Download, ask, open_flows, repeating


def test_a_transfer_survives_a_hundred_reloads_and_continuous_listings(make_lab):
    lab = make_lab(workers=2).start()
    open_flows(lab, 300)
    download = Download(lab)

    def list_flows():
        assert sum(flow["remote_port"] == 9 for flow in ask(lab, "flows")) == 300

    with repeating(download.move_a_chunk, list_flows):
        for number in range(100):
            chunks = download.chunks
            lab.write_rules({**DENY_PORT_7, "nat": {"pool": f"203.0.113.9, {PUBLIC}"}}
                            if number % 2 else {})
            assert ask(lab, "reload")["flows_ended"] == 0
            wait_for(lambda: download.chunks > chunks, "the transfer to go on")
    assert download.is_intact()
    stats = ask(lab, "stats")
    assert stats["reloads"] == 100
    assert stats["drop_reasons"].keys() <= {"multicast", "unroutable"}  # the hosts' own chatter


def test_the_next_packet_uses_the_new_pool(make_lab):
    lab = make_lab(workers=2).start()
    flow = Dialogue(lab, 7)
    assert flow.external[0] == PUBLIC
    lab.write_rules({"nat": {"pool": "203.0.113.9"}, "forward web": None})
    assert lab.command("reload").stdout == "Reloaded, which ended 1 flow.\n"
    flow.speak()
    assert flow.external[0] == "203.0.113.9"
    assert flow.is_answered()


def test_a_new_forward_works_at_once_for_a_peer_that_the_host_already_talks_to(make_lab):
    lab = make_lab(workers=2).start()
    flow = Dialogue(lab, 7)
    lab.write_rules({"forward game": {"protocol": "udp", "external": f"{PUBLIC}:500",
                                      "internal": f"{CLIENT}:{flow.inside[1]}"}})
    ask(lab, "reload")
    flow.external = (PUBLIC, 500)
    assert flow.is_answered()
    flow.speak()
    assert flow.external == (PUBLIC, 500)


def test_shorter_timeouts_apply_to_running_flows(make_lab):
    lab = make_lab(workers=2).start()
    Dialogue(lab, 7)
    connection = Service(lab.client, lab.server, (SERVER, 7)).connect()
    connection.exchange()
    lab.write_rules({"timeouts": {"udp": "1s", "tcp_established": "100s"}})
    ask(lab, "reload")
    wait_for(lambda: len(ask(lab, "flows")) == 1, "the UDP flow to expire")
    [flow] = ask(lab, "flows")
    assert flow["protocol"] == "tcp" and flow["seconds_left"] <= 102  # timers are rounded up
    connection.exchange()


def test_a_reload_warns_of_a_forward_that_stays_on_the_old_outside_address(make_lab):
    def rules(address):
        return {"outside": {"address": f"{address}/24", "gateway": ISP}, "nat": {"pool": None},
                "forward web": {"external": f"{BOX}:80"}}

    warning = f"warning: [forward web] still uses {BOX}, which is no longer an [outside] address"
    lab = make_lab(rules=rules(BOX)).start()
    lab.write_rules(rules("192.0.2.3"))
    lab.process.send_signal(signal.SIGHUP)
    lab.await_message(warning)
    lab.write_rules(rules(BOX))
    assert lab.command("reload").stderr == ""
    lab.write_rules(rules("192.0.2.3"))
    done = lab.command("reload")
    assert (done.returncode, done.stderr) == (0, f"cuckoowall: {warning}\n")


def test_a_new_deny_rule_stops_a_running_flow_and_spares_the_others(make_lab):
    lab = make_lab(workers=2).start()
    denied, spared = Dialogue(lab, 7), Dialogue(lab, 8)
    lab.write_rules(DENY_PORT_7)
    lab.process.send_signal(signal.SIGHUP)
    lab.await_message("reloaded, which ended 1 flow")
    denied.client.send(b"out")
    denied.answer()
    wait_for(lambda: {"rule", "unsolicited"} <= ask(lab, "stats")["drop_reasons"].keys(), "drops")
    assert spared.is_answered()


@pytest.mark.parametrize("change, complaint", [
    ({"firewall": {"outbund": "drop"}}, "did you mean outbound"),
    ({"system": {"workers": 3}}, "[system] workers needs a restart"),
], ids=["bad-file", "needs-restart"])
def test_a_refused_reload_changes_nothing(make_lab, change, complaint):
    lab = make_lab().start()
    flow = Dialogue(lab, 7)
    lab.write_rules({**DENY_PORT_7, **change})
    done = lab.command("reload")
    assert (done.returncode, done.stdout) == (2, "")
    assert complaint in done.stderr
    assert flow.is_answered()


def test_systemd_hears_of_each_change_of_state(make_lab):
    lab = make_lab()
    systemd = lab.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
    systemd.bind(str(lab.folder / "notify"))
    systemd.settimeout(PATIENCE)
    lab.start(env={**os.environ, "NOTIFY_SOCKET": systemd.getsockname()})
    assert systemd.recv(99) == b"READY=1"
    for rules in (DENY_PORT_7, {"nonsense": {}}):
        lab.write_rules(rules)
        lab.process.send_signal(signal.SIGHUP)
        assert systemd.recv(99).startswith(b"RELOADING=1\nMONOTONIC_USEC=")
        assert systemd.recv(99) == b"READY=1"
    lab.stop()
    assert systemd.recv(99) == b"STOPPING=1"
