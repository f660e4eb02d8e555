"""The cluster of docs/scale-out.md, under the real FRR, loses no connection."""

import contextlib

import pytest

from hosts import wait_for
from scale_out import EAST, NORTH, SOUTH, Cluster, Traffic


def crash(cluster, traffic):
    """The box that returns cannot reach its peers at first, and must announce nothing till then."""
    box = cluster.watched(1)
    with traffic.surviving("A crash (`kill -9`)", without=1):
        box.kill()
    with traffic.surviving("The return after a crash"):
        cluster.sync_switch.ip("link set box1 nomaster")
        box.start_service()
        for _ in range(4):  # longer than FRR waits between its calls
            assert b"not ready" in box.announcing.stderr.readline()
        assert 1 not in cluster.carriers(NORTH)
        cluster.sync_switch.ip("link set box1 master eth0")


def cut_the_outside_link(cluster, traffic):
    cluster.watched(2)
    with traffic.surviving("A cut outside link", without=2):
        cluster.outside.host.ip("link set box2 down")
    with traffic.surviving("The outside link's repair"):
        cluster.outside.host.ip("link set box2 up")


def silence_the_inside_link(cluster, traffic):
    cluster.watched(1)
    with traffic.surviving("An inside link that falls silent, but keeps its carrier", without=1):
        cluster.inside.host.ip("link set box1 nomaster")
    with traffic.surviving("The inside link's repair"):
        cluster.inside.host.ip("link set box1 master eth0")


def stop_cleanly(cluster, traffic):
    box = cluster.watched(3)
    with traffic.surviving("A clean stop", without=3):
        box.stop_service()
    with traffic.surviving("The return after a clean stop"):
        box.start_service()


def split(cluster, traffic):
    """Boxes 1 and 2 each give out north's blocks, and ports in one block, while they are apart."""
    box, subscriber = cluster.watched(1), [f"{NORTH.subscribers}2"]
    with traffic.surviving("A split of the sync network"):
        cluster.sync_switch.ip("link set box1 nomaster")
        traffic.awake.open(cluster.subscribers, subscriber, idle=40)
    with traffic.timing("A withdrawal during the split", without=1):
        box.box.run(box.hook("ExecStop"))
    traffic.awake.open(cluster.subscribers, subscriber, idle=40)
    wait_for(lambda: all(peer["state"] == "down" for peer in box.peers()), "the sessions to end")
    with traffic.surviving("The split's healing", without=1):
        cluster.sync_switch.ip("link set box1 master eth0")
        cluster.await_sync()
    with traffic.surviving("The return after the split"):
        box.box.run(box.hook("ExecStartPost"))
    traffic.await_placement()


def add_a_box(cluster, traffic):
    """Box 4 takes south from box 3."""
    with traffic.surviving("Adding a box"):
        cluster.members.append(4)
        cluster.nodes[SOUTH] = [4, 3, 1]
        cluster.reload()
        cluster.placement[SOUTH] = [4, 1]
        cluster.install(4)
        cluster.await_bgp(4)
        assert traffic.misplaced() == {}
        cluster.restart_frr(3)
        cluster.nodes = dict(cluster.placement)
        cluster.reload()
    traffic.await_placement()


def drain_a_box(cluster, traffic):
    """Boxes 3 and 4 take the places of box 2."""
    box = cluster.watched(2)
    with traffic.surviving("Draining a box"):
        cluster.nodes.update({NORTH: [1, 2, 3], EAST: [2, 3, 4]})
        cluster.reload()
        cluster.await_sync()
        assert traffic.misplaced() == {}
        cluster.placement.update({NORTH: [1, 3], EAST: [3, 4]})
        for node in 3, 4:
            cluster.restart_frr(node)
        box.box.run(box.hook("ExecStop"))
        cluster.nodes = dict(cluster.placement)
        cluster.reload()
        cluster.await_sync()
        wait_for(lambda: not box.connections(), "the box to hand its flows over")
        box.stop()
        cluster.members.remove(2)
        cluster.reload()
    traffic.await_placement()


def crash_after_the_moves(cluster, traffic):
    box = cluster.watched(1)
    with traffic.surviving("A crash after those two changes", without=1):
        box.kill()


FEW_EVENTS = [crash, cut_the_outside_link, stop_cleanly, split, add_a_box, drain_a_box]
ALL_EVENTS = [*FEW_EVENTS[:2], silence_the_inside_link, *FEW_EVENTS[2:], crash_after_the_moves]


# A busy machine can hold FRR up for longer than the guide's BFD would wait.
@pytest.mark.parametrize("count, bfd_interval, events", [
    pytest.param(300, 250, FEW_EVENTS, id="300"),
    pytest.param(10_000, 100, ALL_EVENTS, id="10000", marks=pytest.mark.failover)])
def test_a_cluster_loses_no_connection(namespaces, capsys, count, bfd_interval, events):
    with Cluster(bfd_interval) as cluster, Traffic(cluster) as traffic:
        cluster.start()
        wait_for(cluster.is_routed, "the first routes")
        traffic.start(count)
        traffic.await_placement()
        for event in events:
            cluster.await_health()
            event(cluster, traffic)
        traffic.asleep.check()

        owners = {connection.public: connection.inside for connection in traffic}
        assert [one for one in traffic if owners[one.public] != one.inside] == []
        for connection, time in traffic.sightings:
            assert cluster.who(connection, time) == connection.inside[0]

    with capsys.disabled() if count > 300 else contextlib.nullcontext():
        print("\n\n| Event | Gap |\n|---|--:|")
        for event, gap in traffic.gaps.items():
            print(f"| {event} | {gap * 1000:.0f} ms |")
