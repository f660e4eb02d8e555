"""stats, flows, kill and trace, and the socket that they use."""

import concurrent.futures
import json
import re
import signal
import socket
import subprocess

import pytest

from hosts import PATIENCE, wait_for
from lab import BINARY, CLIENT, NEIGHBOUR, PUBLIC, SERVER, Lab
from operating import Dialogue, ask, repeating

NAME = 'the "echo", {0} \\ é'
RULES = {f"rule {NAME}": {"direction": "outbound", "protocol": "udp",
                          "destination_port": "7-20", "action": "allow"}}


@pytest.fixture(scope="module")
def lab(namespaces):
    with Lab(workers=2, rules=RULES) as lab:
        yield lab.start(umask=0)
        lab.stop()
        assert not lab.socket.exists()


def test_flows_says_who_is_behind_a_public_port(lab):
    wanted, _ = Dialogue(lab, 7, NEIGHBOUR), Dialogue(lab, 8)
    external = "{}:{}".format(*wanted.external)
    [flow] = ask(lab, "flows", "--external", external)
    assert (flow["inside_address"], flow["inside_port"]) == wanted.inside
    assert (flow["state"], flow["rule"]) == ("unanswered", NAME)

    heading, row = lab.command("flows", "--external", external).stdout.splitlines()
    assert heading.split()[:3] == ["PROTO", "INSIDE", "EXTERNAL"]
    assert row.split()[:4] == ["udp", "{}:{}".format(*wanted.inside), external, f"{SERVER}:7"]
    assert ask(lab, "flows", "--protocol", "gre") == []


def test_kill_ends_the_matching_flow_alone(lab):
    doomed, spared = Dialogue(lab, 10), Dialogue(lab, 11)
    assert lab.command("kill", "--remote", f"{SERVER}:10").stdout == "Ended 1 flow.\n"
    before = ask(lab, "stats")["drop_reasons"].get("unsolicited", 0)
    doomed.answer()
    wait_for(lambda: ask(lab, "stats")["drop_reasons"].get("unsolicited", 0) > before, "the drop")
    assert spared.is_answered()


@pytest.mark.parametrize("arguments, complaint", [
    (["kill"], "--all"),
    (["kill", "--all", "--port", "7"], "no filter"),
    (["kill", "--address", ""], "--address"),
    (["kill", "--address", f"{CLIENT}/24"], "host bits"),
    (["flows", "--protocol", "tpc"], "did you mean tcp"),
    (["trace", "--time", "2h"], "1h"),
    (["stats", "--count", "1"], "--watch"),
])
def test_bad_arguments_end_with_status_2(lab, arguments, complaint):
    done = lab.command(*arguments)
    assert (done.returncode, done.stdout) == (2, "")
    assert complaint in done.stderr


@pytest.mark.parametrize("command", ["stats", "flows", "kill --all", "trace", "reload"])
def test_a_missing_daemon_ends_with_status_1(tmp_path, command):
    done = subprocess.run([BINARY, *command.split(), "--socket", tmp_path / "absent"],
                          capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (1, "")
    assert "absent" in done.stderr and "running?" in done.stderr


def test_trace_shows_an_established_flows_rule_and_translation(lab):
    flow = Dialogue(lab, 12)
    with repeating(flow.is_answered):
        done = lab.command("trace", "--json", "--port", "12", "--count", "3", "--time", "30s")
    packets = [json.loads(line) for line in done.stdout.splitlines()]
    assert [(p["side"], p["verdict"], p["rule"], p["destination_address"],
             p["new_destination_address"]) for p in packets] == [
        ("outside", "forward", NAME, PUBLIC, CLIENT)] * 3


def test_trace_ends_by_itself_when_nothing_matches(lab):
    done = lab.command("trace", "--protocol", "gre", "--time", "1s")
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "0 packets in 1s\n")


def test_stats_shows_totals_and_rates(lab):
    flow = Dialogue(lab, 13)
    with repeating(flow.is_answered):
        watched = ask(lab, "stats", "--watch", "--count", "1")
    assert watched["per_second"]["forwarded"] > 0
    assert watched["forwarded"] == sum(worker["forwarded"] for worker in watched["workers"])
    tables = lab.command("stats").stdout
    assert re.search(r"^outside +tap:outside +up +[1-9]", tables, re.MULTILINE)
    assert re.search(rf"^{re.escape(NAME)} +[1-9]", tables, re.MULTILINE)


def test_the_socket_is_its_owners_alone(lab):
    assert lab.socket.stat().st_mode & 0o777 == 0o600


def test_a_second_instance_leaves_the_first_alone(lab):
    with lab.box.entered():
        second = subprocess.run([BINARY, "run", lab.rules_file], capture_output=True, text=True,
                                timeout=PATIENCE)
    assert second.returncode == 1 and "running instance" in second.stderr
    assert ask(lab, "stats")["uptime_seconds"] > 0


def test_silent_garbled_and_dead_clients_harm_nothing(lab):
    flow = Dialogue(lab, 14)
    requests = [b"", b'{"comm', b"\xff\0\n", b"x" * 10000, b'{"command":"flows"}\n']
    for number, request in enumerate(requests * 40):
        client = lab.enter_context(socket.socket(socket.AF_UNIX))
        client.connect(str(lab.socket))
        client.send(request)
        if number % 7 == 0:
            client.close()
    assert len(ask(lab, "flows", "--port", "14")) == 1
    assert flow.is_answered()


def test_stats_gives_up_on_a_stopped_daemon_and_a_quiet_trace_is_not_cut_short(make_lab):
    stopped, running = make_lab().start(), make_lab().start()
    stopped.process.send_signal(signal.SIGSTOP)
    with concurrent.futures.ThreadPoolExecutor() as pool:
        trace = pool.submit(running.command, "trace", "--port", "7", "--time", "9s")
        stats = stopped.command("stats")
    stopped.process.send_signal(signal.SIGCONT)
    assert stats.returncode == 1
    assert "does not answer; it may be stopped" in stats.stderr
    assert (trace.result().returncode, trace.result().stderr) == (0, "0 packets in 9s\n")
