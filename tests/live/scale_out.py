"""The cluster of docs/scale-out.md, run from its files, with traffic through it.

                                   +-- box 1 --+
    subscribers -- inside router --+-- box 2 --+-- outside router -- server
                                   +-- box 3 --+

Each router's link to the boxes is a bridge, so only BFD tells it that one has gone. A third bridge
joins the boxes' sync links.
"""

import collections
import contextlib
import datetime
import os
import re
import subprocess

from hosts import PATIENCE, Host, wait_for
from lab import BINARY, SERVER, _configure, cable
from many_connections import ManyConnections, SteadyStream
from operating import ask
from routing_daemons import Frr
from sites import Site, configured, example

Pool = collections.namedtuple("Pool", "subscribers public steering")
POOLS = NORTH, EAST, SOUTH = [
    Pool(f"198.18.{16 + 4 * n}.", f"203.0.113.{64 * n}/26", f"198.18.1.{n + 1}/32")
    for n in range(3)]


def guide_file(name, edits):
    """`edits` is {a pattern that the file must have: what replaces it}."""
    text = example(f"scale-out/{name}")
    for pattern, replacement in edits.items():
        text, count = re.subn(pattern, str(replacement), text)
        assert count, pattern
    return text


class Box(Site):
    def __init__(self, cluster, node):
        self.cluster, self.node = cluster, node
        super().__init__(text=example("scale-out/rules.ini"))
        self.file("sync.key", "the same thirty-two bytes or more on every box\n")
        self.file("links.sh", example("scale-out/links.sh"))
        # The guide's script finds this one first, and so reaches this box.
        self.file("cuckoowall", f'#!/bin/sh\nexec {BINARY} "$@" --socket {self.socket}\n')
        self.log = self.folder / "events.jsonl"

    def write_rules(self, changes=None):
        peers = [f"198.19.0.{node}:4740" for node in self.cluster.members if node != self.node]
        self.text = guide_file("rules.ini", {
            r"\.1(/24|:4740)": rf".{self.node}\1", "node = 1": f"node = {self.node}",
            "peers = .*": f"peers = {', '.join(peers)}", "/var/log/cuckoowall": self.folder,
            **{rf"({pool.public}\n[^[]*nodes = ).*": r"\g<1>" + ", ".join(map(str, nodes))
               for pool, nodes in self.cluster.nodes.items()}})
        super().write_rules(changes)

    def start_frr(self):
        lists = "".join(f"ip prefix-list {name} permit {prefix}\n"
                        for rank, name in enumerate(["own", "backup"])
                        for pool, boxes in self.cluster.placement.items()
                        if boxes[rank] == self.node for prefix in (pool.public, pool.steering))
        edits = {r"\b(198\.18\.0|192\.0\.2)\.1\b": rf"\1.{self.node}",
                 "(ip prefix-list .*\n)+": lists}
        self.frr = Frr(self, self.box, guide_file(
            "frr.conf", {**(edits if self.node != 1 else {}), **self.cluster.bfd_timers}))

    def hook(self, name):
        """The command that the guide's links.conf has systemd run."""
        [step] = re.findall(rf"{name}=\+/etc/cuckoowall/links.sh (.*)",
                            example("scale-out/links.conf"))
        return ["env", f"PATH={self.folder}:{os.environ['PATH']}", self.folder / "links.sh", step]

    def start_service(self):
        """Returns while the last step may still wait for the box to be ready."""
        self.box.run(self.hook("ExecStartPre"))
        self.start()
        self.announcing = self.box.spawn(self.hook("ExecStartPost"), stderr=subprocess.PIPE)

    def stop_service(self):
        self.box.run(self.hook("ExecStop"))
        self.stop()

    def kill(self):
        self.process.kill()
        self.process.wait(PATIENCE)
        print(self.messages())

    def peers(self):
        return ask(self, "stats")["sync"]["peers"]

    def connections(self):
        """The inside endpoints of its TCP flows to the server, copies too."""
        return {(flow["inside_address"], flow["inside_port"])
                for flow in ask(self, "flows", "--protocol", "tcp", "--remote", SERVER)}


class Cluster(contextlib.ExitStack):
    """For each pool, `placement` has its own box and its backup, and `nodes` has that key."""

    def __init__(self, bfd_interval):
        super().__init__()
        self.bfd_timers = {"-interval 100": f"-interval {bfd_interval}"}
        self.members, self.boxes = [1, 2, 3], {}
        self.placement = {NORTH: [1, 2], EAST: [2, 3], SOUTH: [3, 1]}
        self.nodes = dict(self.placement)

    def start(self):
        site = self.enter_context(Site())  # it holds everything but the boxes
        outside = site.isp(None, ["192.0.2.254/24"], name="eth0")
        inside, self.sync_switch = site.router("inside"), Host("switch", site)
        self.server, self.subscribers = site.server, Host("subscribers", site)
        for switch in inside, self.sync_switch:
            switch.ip("link add eth0 up type bridge")
        cable(inside, "eth1", self.subscribers, "eth0")
        _configure(inside, "eth0", ["198.18.0.254/24"])
        _configure(inside, "eth1", ["198.18.2.1/30"], ["198.18.16.0/20 via 198.18.2.2"])
        configured(self.subscribers, ["198.18.2.2/30"], ["198.18.2.1"])
        self.subscribers.ip("route add local 198.18.16.0/20 dev lo")
        for router in inside, outside:  # or the bridge would take the address of one of its ports
            router.ip("link set eth0 address 02:00:00:00:00:fe")
        self.inside = Frr(site, inside, guide_file("inside-router.conf", self.bfd_timers))
        self.outside = Frr(site, outside, guide_file("outside-router.conf", self.bfd_timers))
        for node in self.members:
            self.install(node)

    def install(self, node):
        self.boxes[node] = box = Box(self, node)
        self.callback(box.finish)
        for device, switch in enumerate([self.outside.host, self.inside.host, self.sync_switch]):
            cable(box.box, f"eth{device}", switch, f"box{node}")
            switch.ip(f"link set box{node} up master eth0")
        _configure(box.box, "eth2", [f"198.19.0.{node}/24"])
        box.start_frr()
        box.start_service()

    def carriers(self, pool):
        """The nodes to which Linux on the two routers sends the pool's traffic."""
        routes = [self.inside.host.run(f"ip route get {SERVER} from {pool.subscribers}1 iif eth1",
                                       check=False),
                  self.outside.host.run(f"ip route get {pool.public[:-3]}", check=False)]
        return [int(node) for node in re.findall(r"via \S+\.(\d+) ", "".join(routes))]

    def is_routed(self, without=None):
        """Whether each pool goes through the best of its boxes, apart from the node `without`."""
        return all(self.carriers(pool) == 2 * [next(node for node in nodes if node != without)]
                   for pool, nodes in self.placement.items())

    def await_bgp(self, node):
        box = self.boxes[node].box
        wait_for(lambda: all(box.ip(f"route show proto bgp dev {tap}") for tap in ("lan0", "wan0")),
                 f"box {node} to have the routes of both routers")

    def watched(self, node):
        """Returns that box, once BFD would notice its failure."""
        box = self.boxes[node]
        for router, network in (self.inside, "198.18.0."), (self.outside, "192.0.2."):
            wait_for(lambda: dict(router.bfd_changes()).get(f"{network}{node}") == "up"
                     == dict(box.frr.bfd_changes()).get(f"{network}254"), f"BFD with box {node}")
        return box

    def await_health(self):
        self.await_sync()
        for node in self.members:
            self.await_bgp(node)

    def await_sync(self):
        for node in self.members:
            wait_for(lambda: all(peer["state"] == "in_sync" and not peer["differences"]
                                 for peer in self.boxes[node].peers()
                                 if peer["node"] in [None, *self.members]), f"box {node} to sync")

    def reload(self):
        for node in self.members:
            if node in self.boxes:
                self.boxes[node].reload()

    def restart_frr(self, node):
        self.boxes[node].frr.stop()
        self.boxes[node].start_frr()
        self.await_bgp(node)

    def who(self, connection, time):
        """The first line of the answer, from all the boxes' logs."""
        done = subprocess.run(
            [BINARY, "who", self.boxes[1].rules_file, "{}:{}".format(*connection.public), "--at",
             time, "--log", *(box.log for box in self.boxes.values())],
            capture_output=True, text=True, timeout=PATIENCE)
        assert done.returncode == 0, f"{connection} at {time}:\n{done.stdout}{done.stderr}"
        return done.stdout.splitlines()[0]


class Traffic(contextlib.ExitStack):
    """Connections and a stream through each pool of a cluster, and what they have shown."""

    def __init__(self, cluster):
        super().__init__()
        self.cluster, self.gaps, self.sightings, self.subscribers = cluster, {}, [], 32

    def start(self, count):
        """Of `count` connections, a tenth sleep to the end, so that only state sync moves them."""
        cluster, share = self.cluster, -(-count // len(POOLS))
        self.awake, self.asleep = (
            self.enter_context(ManyConnections(cluster.server, (SERVER, port))) for port in (7, 9))
        self.streams, sleepers, busy = [], share // 10, min(share // 10, 30)
        for port, pool in enumerate(POOLS, 5000):
            hosts = [f"{pool.subscribers}{n + 1}" for n in range(self.subscribers)]
            self.awake.open(cluster.subscribers, hosts, idle=share - sleepers - busy, busy=busy)
            self.asleep.open(cluster.subscribers, hosts, idle=sleepers)
            self.streams.append(self.enter_context(
                SteadyStream(cluster.subscribers, hosts[0], cluster.server, (SERVER, port))))

    def __iter__(self):
        return iter([*self.awake, *self.asleep])

    def open_more(self):
        """In each pool, from a subscriber who has a block and from one who needs one."""
        self.subscribers += 1
        for pool in POOLS:
            hosts = [f"{pool.subscribers}{n}" for n in (1, self.subscribers)]
            opened = self.awake.open(self.cluster.subscribers, hosts, idle=4)
            self.sight(opened[-1])

    def sight(self, connection):
        """Notes a time at which it was open."""
        now = datetime.datetime.now(datetime.timezone.utc).isoformat()
        self.sightings.append((connection, now))

    def misplaced(self):
        """For each box, the connections that it lacks or should not have."""
        wrong = {}
        for node in self.cluster.members:
            held = tuple(pool.subscribers for pool in POOLS if node in self.cluster.nodes[pool])
            wanted = {one.inside for one in self if one.inside[0].startswith(held)}
            if difference := wanted ^ self.cluster.boxes[node].connections():
                wrong[node] = difference
        return wrong

    def await_placement(self):
        wait_for(lambda: not self.misplaced(), "each box to hold its pools' flows, and no others")

    @contextlib.contextmanager
    def timing(self, event, without=None):
        """Measures the gap until the routes have settled, with the node `without` out of use."""
        print(f"-- {event}")
        for stream in self.streams:
            stream.gap()
        yield
        wait_for(lambda: self.cluster.is_routed(without), f"the routes after {event}")
        self.gaps[event] = max(stream.gap() for stream in self.streams)
        self.sight(self.asleep.idle[len(self.gaps) % len(self.asleep)])
        self.open_more()

    @contextlib.contextmanager
    def surviving(self, event, without=None):
        with self.timing(event, without):
            yield
        self.awake.check()
