"""The pair of docs/failover.md, under the real keepalived, loses no connection."""

import contextlib
import re

import pytest

from failover_pair import Pair, Traffic
from hosts import wait_for
from operating import ask

OWN_MACS_AND_BLOCKS = {"use_vmac": "", "[nat]": "[nat]\nport_block = 64"}


def crash(pair, traffic):
    traffic.survive("a crash (`kill -9`)", pair.first.kill, pair.second)
    traffic.survive("the return after a crash", pair.first.start, pair.first)


def cut_a_link(pair, traffic):
    traffic.survive("a cut link", lambda: pair.wans[0].ip("link set box down"), pair.second)
    traffic.survive("the link's repair", lambda: pair.wans[0].ip("link set box up"), pair.first)


def stop_cleanly(pair, traffic):
    traffic.survive("a clean stop of cuckoowall alone", pair.first.stop, pair.second)
    traffic.survive("the return after a clean stop", pair.first.start, pair.first)


def split(pair, traffic):
    traffic.survive("a split", pair.split, pair.first, pair.second)
    # Each host now uses the same eight ports, so both boxes would like to give out the same ones.
    for lan in pair.lans:
        lan.sysctl("ipv4/ip_local_port_range", "20000 20007")
    near, far = traffic.open_on_each_half(4 * len(pair.hosts[0]))
    for lan in pair.lans:
        lan.sysctl("ipv4/ip_local_port_range", "32768 60999")
    assert ({(one.public[0], one.inside[1]) for one in near}
            & {(one.public[0], one.inside[1]) for one in far})
    traffic.survive("the split's healing", pair.heal, pair.first)


def upgrade(pair, traffic):
    """The standby comes back with another number of workers."""
    def restart(box):
        box.start()
        assert re.search(r"restored [1-9]", box.messages())
        wait_for(lambda: box.command("ready").returncode == 0, "the box to be ready")

    traffic.survive("an upgrade: the standby stops", pair.second.stop_service, pair.first)
    pair.second.workers = 2
    pair.second.write_rules()
    traffic.survive("an upgrade: the standby returns", lambda: restart(pair.second), pair.first)
    traffic.survive("an upgrade: the master stops", pair.first.stop_service, pair.second)
    traffic.survive("an upgrade: the master returns", lambda: restart(pair.first), pair.first)


def give_up_the_second_box(pair):
    def withheld():
        return ask(pair.first, "stats")["ports_withheld"]

    ask(pair.first, "kill", "--all")
    wait_for(withheld, "ports to be withheld")
    pair.first.edits["pool ="] = "nodes = 1\npool ="
    pair.first.reload()
    wait_for(lambda: withheld() == 0, "the ports to come free")


@pytest.mark.parametrize("count, edits", [
    pytest.param(200, {}, id="200"),
    pytest.param(10_000, {}, id="10000", marks=pytest.mark.failover),
    pytest.param(10_000, OWN_MACS_AND_BLOCKS, id="10000-own-macs-and-blocks",
                 marks=pytest.mark.failover)])
def test_a_pair_loses_no_connection(namespaces, capsys, count, edits):
    with Pair(edits) as pair, Traffic(pair) as traffic:
        for box in pair.boxes:
            box.start()
        wait_for(lambda: pair.masters_are(pair.first), "the first box to be the master")
        traffic.start(count)
        for trouble in crash, cut_a_link, stop_cleanly, split, upgrade:
            traffic.await_copies()
            trouble(pair, traffic)
        traffic.sleepers.check()

        owners = {connection.public: connection.inside for connection in traffic.outbound()}
        assert [one for one in traffic.outbound() if owners[one.public] != one.inside] == []
        for connection, time in traffic.sightings:
            assert pair.who(connection, time) == connection.inside[0]
        pair.second.kill()
        traffic.close()
        give_up_the_second_box(pair)

    with capsys.disabled() if count > 200 else contextlib.nullcontext():
        print("\n\n| Event | Gap |\n|---|--:|")
        for event, gap in traffic.gaps.items():
            print(f"| {event[0].upper()}{event[1:]} | {gap * 1000:.0f} ms |")
