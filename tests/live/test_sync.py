"""State sync between two daemons.

Each box has a lab of its own, with the same addresses, and a cable joins the two boxes. So what a
client has opened through one box can be answered through the other.
"""

import concurrent.futures
import contextlib
import os
import select
import signal
import socket

import pytest

from hosts import PATIENCE, wait_for
from lab import CLIENT, NEIGHBOUR, SERVER, cable, curl
from operating import DENY_PORT_7, Dialogue, Download, ask, open_flows, repeating

ADDRESSES = {1: "198.19.0.1", 2: "198.19.0.2"}
KEY = "the key that both of these boxes have"


def set_key(lab, key):
    (lab.folder / "sync.key").touch(0o600)
    (lab.folder / "sync.key").write_text(key)


def configure(lab, rules=None, **sync):
    lab.write_rules({"sync": {"node": lab.node, "listen": f"{ADDRESSES[lab.node]}:4740",
                              "peers": f"{ADDRESSES[3 - lab.node]}:4740", "key_file": "sync.key",
                              "ready_timeout": "never", **sync},
                     "metrics": {"listen": "127.0.0.1:9464"}, **(rules or {})})


@pytest.fixture
def boxes(make_lab):
    """Nodes 1 and 2, not yet started. The first has two workers and the second one."""
    one, two = make_lab(device="af_packet", workers=2), make_lab(device="af_packet")
    cable(one.box, "sync", two.box, "sync")
    for node, lab in enumerate((one, two), 1):
        lab.node = node
        lab.box.ip(f"address add {ADDRESSES[node]}/24 dev sync", "link set sync up")
        set_key(lab, KEY)
        configure(lab)
    return one, two


def peer_of(lab):
    return ask(lab, "stats")["sync"]["peers"][0]


def await_sync(*labs):
    wait_for(lambda: all(peer_of(lab)["state"] == "in_sync" for lab in labs), "the boxes to sync")


def flows_of(lab, peer):
    """The UDP flows of which that node is in charge, or with None the box itself."""
    return {(flow["inside_address"], flow["inside_port"], flow["external_port"])
            for flow in ask(lab, "flows", "--protocol", "udp") if flow["peer"] == peer}


def is_answered_through(lab, dialogue, port):
    with lab.client.socket(socket.SOCK_DGRAM) as client, \
            lab.server.socket(socket.SOCK_DGRAM) as server:
        client.bind(dialogue.inside)
        server.bind((SERVER, port))
        server.sendto(b"in", dialogue.external)
        return client.recv(16) == b"in"


@pytest.mark.tsan
def test_a_box_is_ready_once_it_has_a_copy_and_carries_on_after_a_clean_stop(boxes):
    one, two = boxes
    environment = {**os.environ, "TSAN_OPTIONS": "halt_on_error=1"}
    assert one.command("ready").returncode == 1
    one.start(env=environment)
    before = [Dialogue(one, 8, CLIENT), Dialogue(one, 7, NEIGHBOUR)]
    alone = one.command("ready")
    assert (alone.returncode, alone.stdout) == (1, "")
    assert "not ready: it has the flows of 0 of its 1 peer" in alone.stderr

    two.start(env=environment)
    wait_for(lambda: two.command("ready").returncode == 0, "the second box to be ready")
    assert len(flows_of(two, 1)) == len(before)
    await_sync(one, two)
    assert ask(one, "ready") == {"ready": True, "reason": None}
    one.await_message("node 2 at 198.19.0.2:4740 is in sync")
    assert ('cuckoowall_sync_peer_state{peer="198.19.0.1:4740",state="in_sync"} 1'
            in curl(two.box, "http://127.0.0.1:9464/metrics"))

    with repeating(lambda: ask(one, "reload"), lambda: ask(two, "stats")):
        open_flows(one, 50)
    opened = flows_of(one, None)
    assert len(opened) == 52
    one.stop()
    two.await_message("node 1 at 198.19.0.1:4740 is down")
    assert flows_of(two, 1) == opened
    assert is_answered_through(two, before[0], 8) and is_answered_through(two, before[1], 7)
    assert ask(two, "stats")["flows_taken_over"] == 2
    assert two.command("ready").returncode == 0
    two.stop()
    assert "ThreadSanitizer" not in one.messages() + two.messages()


def test_a_wrong_key_and_differing_rules_are_reported_until_reloads_mend_them(boxes):
    one, two = boxes
    set_key(two, "the key of some other pair of boxes")
    configure(two, DENY_PORT_7, ready_timeout="1s")
    one.start()
    allowed, forbidden = Dialogue(one, 8), Dialogue(one, 7)
    two.start()
    for lab in boxes:
        lab.await_message("is down: it has another key")
        wait_for(lambda: peer_of(lab)["faults"] >= 3, "more calls")
        assert lab.messages().count("is down: it has another key") == 1
    wait_for(lambda: two.command("ready").returncode == 0, "the time limit of ready")
    assert one.command("ready").returncode == 1
    assert ask(two, "flows") == []

    set_key(two, KEY)
    ask(two, "reload")
    await_sync(one, two)
    for lab in boxes:
        lab.await_message("has a rule file that differs in the rules")
        assert peer_of(lab)["differences"] == ["the rules"]
    assert flows_of(two, 1) == {(*allowed.inside, allowed.external[1])}

    configure(two)
    ask(two, "reload")
    one.await_message("no longer differs")
    wait_for(lambda: (*forbidden.inside, forbidden.external[1]) in flows_of(two, 1), "a new copy")


def relay_one_call(listener, lab):
    """Passes one connection on to the lab's sync port, and returns what the caller sent."""
    recording = b""
    with listener.accept()[0] as caller, lab.box.socket() as box, \
            contextlib.suppress(ConnectionError):
        box.connect((ADDRESSES[lab.node], 4740))
        while True:
            source = select.select([caller, box], [], [], PATIENCE)[0][0]
            data = source.recv(1 << 16)
            if not data:
                break
            recording += data if source is caller else b""
            (box if source is caller else caller).sendall(data)
    return recording


def test_a_recorded_stream_shows_nothing_and_changes_nothing_when_replayed(boxes):
    one, two = boxes
    configure(one, peers=f"{ADDRESSES[2]}:4741")  # nothing listens there
    configure(two, peers=f"{ADDRESSES[1]}:4741")
    one.start()
    with one.box.socket() as listener, concurrent.futures.ThreadPoolExecutor() as pool:
        listener.bind((ADDRESSES[1], 4741))
        listener.listen()
        relaying = pool.submit(relay_one_call, listener, one)
        two.start()
        Dialogue(two, 8)
        wait_for(lambda: flows_of(one, 2), "the flow to be copied")
        two.stop()
        recording = relaying.result()
    assert b"CKWSYNC" not in recording and socket.inet_aton(CLIENT) not in recording
    ask(one, "kill", "--all")

    with two.box.socket() as replayer:
        replayer.connect((ADDRESSES[1], 4740))
        replayer.sendall(recording)
        one.await_message("refused a call from 198.19.0.2: its stream was replayed")
    sync = ask(one, "stats")["sync"]
    assert (sync["calls_refused"], sum(peer["sessions"] for peer in sync["peers"])) == (1, 1)
    assert ask(one, "flows") == []


def test_traffic_goes_on_while_the_peer_is_frozen_and_the_peer_catches_up(boxes):
    one, two = (lab.start() for lab in boxes)
    await_sync(one, two)
    download = Download(one)
    two.process.send_signal(signal.SIGSTOP)
    try:
        frozen = two.command("ready")
        assert frozen.returncode == 1 and "stopped or stuck" in frozen.stderr
        open_flows(one, 200)  # each waits for its one datagram, so a loss would fail it
        assert download.is_intact()
        one.await_message("is down: it has been silent")
        assert peer_of(one)["lag_seconds"] > 0
    finally:
        two.process.send_signal(signal.SIGCONT)
    wait_for(lambda: len(flows_of(two, 1)) == 200, "the peer to catch up")
    await_sync(one, two)
    assert flows_of(two, 1) == flows_of(one, None)
