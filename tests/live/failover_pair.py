"""The two boxes of docs/failover.md, run from its files, with traffic through them.

    near hosts --+-- first box ---+-- isp -- server
                 |       |        |
               trunk    sync    trunk
                 |       |        |
    far hosts ---+-- second box --+-- far server

Without the three upright cables there are two whole networks, each with one box.
"""

import contextlib
import datetime
import json
import signal
import socket
import struct
import subprocess

from hosts import PATIENCE, Host, wait_for
from lab import BINARY, GATEWAY, SERVER, _configure, cable
from many_connections import ManyConnections, SteadyStream
from operating import ask
from routing_daemons import daemon, end
from sites import Site, example

VIRTUAL, FAR_SERVER, WEB, FORWARDED = "192.0.2.4", "192.0.2.50", "198.18.0.10", "192.0.2.8"
_ARP, _ARP_FIELDS = 0x0806, struct.Struct("!6xH6s4s6x4s")

# The guide's table of what differs on the second box.
SECOND = {"0.2/24": "0.3/24", "2.2/24": "2.3/24", "node = 1": "node = 2",
          "listen = 198.19.0.1": "listen = 198.19.0.2", "peers = 198.19.0.2": "peers = 198.19.0.1",
          "PRIORITY=150": "PRIORITY=100"}


class Box(Site):
    """`edits` is {text in the guide's files: what replaces it}."""

    def __init__(self, edits):
        self.edits, self.keepalived = edits, None
        super().__init__(text=example("failover-pair/rules.ini"))
        self.file("sync.key", "the same thirty-two bytes or more on both boxes\n")
        self.log = self.folder / "events.jsonl"

    def _install(self, name):
        text = example(f"failover-pair/{name}")
        for old, new in {
                "/var/lib/cuckoowall": self.folder, "/var/log/cuckoowall": self.folder,
                "[system]": f"[system]\ncontrol_socket = {self.socket}\nworkers = {self.workers}\n"
                            "max_flows = 64K\nmax_flows_v6 = 4K",
                "/usr/bin/cuckoowall ready": f"{BINARY} ready --socket {self.socket}",
                "enable_script_security": "",  # the build's folder need not be root's
                **self.edits}.items():
            text = text.replace(old, str(new))
        return self.file(name, text)

    def write_rules(self, changes=None):
        self._install("rules.ini")

    def start(self):
        """Starts the box, and then keepalived unless it has gone on running."""
        self.box.run([self._install("links.sh")])
        super().start()
        settings = self._install("keepalived.conf")
        self.keepalived = self.keepalived or daemon(
            self, self.box, f"keepalived --dont-fork --log-console --vrrp -f {settings}")

    def kill(self):
        self.process.send_signal(signal.SIGKILL)
        self.process.wait(PATIENCE)
        print(self.messages())

    def stop_service(self):
        """As systemd does it with the guide's order.conf."""
        end(self.keepalived)
        self.keepalived = None
        self.stop()

    def virtual_addresses(self):
        held = self.box.ip("address show")
        return [address for address in (GATEWAY, VIRTUAL) if f" {address}/" in held]

    def is_running(self):
        return self.process.poll() is None

    def established(self):
        """The inside endpoints of its TCP connections, copies too."""
        return {(flow["inside_address"], flow["inside_port"]) for flow in ask(self, "flows")
                if flow["protocol"] == "tcp" and flow["state"] == "established"}


class Pair(contextlib.ExitStack):
    """The network. `lans` and `wans` have the near and the far switch, each within a host."""

    def __init__(self, edits):
        super().__init__()
        with contextlib.ExitStack() as cleanup:
            self.boxes = []
            for own in {}, SECOND:
                self.boxes.append(Box({**own, **edits}))
                cleanup.callback(self.boxes[-1].finish)
            self.first, self.second = self.boxes
            self._build()
            self.push(cleanup.pop_all())

    def _build(self):
        site = self.first
        self.hosts = [[f"198.18.0.{first + n}" for n in range(16)] for first in (10, 110)]
        self.lans = [self._switch(hosts, [f"default via {GATEWAY}"]) for hosts in self.hosts]
        self.wans = [site.isp(None, ["192.0.2.1/24"], name="br0"), self._switch([FAR_SERVER])]
        self.servers = [(site.server, SERVER), (self.wans[1], FAR_SERVER)]
        for device, switches in ("eth0", self.wans), ("eth1", self.lans):
            cable(switches[0], "trunk", switches[1], "trunk")
            for number, (box, switch) in enumerate(zip(self.boxes, switches)):
                cable(box.box, device, switch, "box")
                # Otherwise the bridge would take the MAC address of one of its ports.
                switch.ip(f"link set br0 address 02:00:00:00:0{device[-1]}:0{number}",
                          "link set trunk up master br0", "link set box up master br0")
        cable(self.first.box, "eth2", self.second.box, "eth2")
        for node, box in enumerate(self.boxes, 1):
            _configure(box.box, "eth2", [f"198.19.0.{node}/30"])

    def _switch(self, addresses, routes=()):
        host = Host("switch", self.first)
        host.ip("link add br0 type bridge")
        _configure(host, "br0", [f"{address}/24" for address in addresses], routes)
        return host

    def split(self):
        self._set_upright_cables("down", "nomaster")

    def heal(self):
        self._set_upright_cables("up", "master br0")

    def _set_upright_cables(self, sync, trunk):
        """The trunks keep their carrier, since a bridge may take a second to notice its return."""
        self.first.box.ip(f"link set eth2 {sync}")
        for switch in self.lans[0], self.wans[0]:
            switch.ip(f"link set trunk {trunk}")

    def masters_are(self, *masters):
        return all(box.virtual_addresses() == ([GATEWAY, VIRTUAL] if box in masters else [])
                   for box in self.boxes)

    def await_pool_at(self, master):
        """Waits until the provider has the master's MAC address for the pool, and no other."""
        macs = {one["ifname"]: one["address"] for one in json.loads(master.box.run("ip -j link"))}
        mac = macs.get("vrrp.8", macs["wan0"])

        def cached():
            neighbours = json.loads(self.wans[0].run("ip -j neighbour show to 192.0.2.8/30"))
            return {neighbour.get("lladdr") for neighbour in neighbours}

        wait_for(lambda: cached() == {mac}, "the provider to learn of the move")
        wait_for(lambda: self._arp_answers(FORWARDED) == [mac], "the master alone to answer")

    def _arp_answers(self, address):
        """Probes from the provider's link, and returns the MAC address in each answer."""
        wanted, answers = socket.inet_aton(address), []
        with self.wans[0].socket(socket.SOCK_DGRAM, socket.AF_PACKET) as link:
            link.bind(("br0", _ARP))
            link.settimeout(0.05)
            link.sendto(struct.pack("!HHBBH6s10x4s", 1, 0x0800, 6, 4, 1, link.getsockname()[4],
                                    wanted), ("br0", _ARP, 0, 0, b"\xff" * 6))
            with contextlib.suppress(TimeoutError):
                while True:
                    operation, mac, sender, target = _ARP_FIELDS.unpack_from(link.recv(64))
                    if (operation, sender, target) == (2, wanted, bytes(4)):
                        answers.append(mac.hex(":"))
        return answers

    def who(self, connection, time):
        """The first line of the answer, from both boxes' logs."""
        done = subprocess.run(
            [BINARY, "who", self.first.rules_file, "{}:{}".format(*connection.public), "--protocol",
             "tcp", "--at", time, "--log", *(box.log for box in self.boxes)],
            capture_output=True, text=True, timeout=PATIENCE)
        assert done.returncode == 0, f"{connection} at {time}:\n{done.stdout}{done.stderr}"
        return done.stdout.splitlines()[0]


class Traffic(contextlib.ExitStack):
    """Connections and a stream on each half of a pair's network, and what they have shown."""

    def __init__(self, pair):
        super().__init__()
        self.pair, self.gaps, self.sightings = pair, {}, []

    def start(self, count):
        """Of `count` connections, a tenth come in by the forward, and a tenth sleep to the end."""
        pair, tenth = self.pair, count // 10
        self.halves, self.streams = [], []
        for lan, hosts, (server, address) in zip(pair.lans, pair.hosts, pair.servers):
            self.halves.append(self.enter_context(ManyConnections(server, (address, 7))))
            busy = min(tenth, 100)
            self.halves[-1].open(lan, hosts, idle=4 * tenth - busy, busy=busy)
            self.streams.append(
                self.enter_context(SteadyStream(lan, hosts[0], server, (address, 7))))
        self.inbound = self.enter_context(
            ManyConnections(pair.lans[0], (WEB, 443), dialled=(FORWARDED, 443)))
        self.inbound.open(pair.first.server, [SERVER], idle=tenth - 2, busy=2)
        self.sleepers = self.enter_context(ManyConnections(pair.first.server, (SERVER, 9)))
        self.sleepers.open(pair.lans[0], pair.hosts[0], idle=tenth)

    def outbound(self):
        return [*self.halves[0], *self.halves[1], *self.sleepers]

    def open_on_each_half(self, count):
        """Also notes the time at which a new and an old connection were open."""
        opened = [half.open(lan, hosts, idle=count)
                  for half, lan, hosts in zip(self.halves, self.pair.lans, self.pair.hosts)]
        self._sight(*(some[-1] for some in opened))
        return opened

    def _sight(self, *connections):
        now = datetime.datetime.now(datetime.timezone.utc).isoformat()
        self.sightings += [(connection, now) for connection in connections]

    def await_copies(self):
        wanted = {connection.inside for connection in self.outbound()}
        for box in filter(Box.is_running, self.pair.boxes):
            wait_for(lambda: wanted <= box.established(), "a box to hold every connection")

    def survive(self, event, action, *masters):
        """Connections keep opening from the action until the `masters` have taken over."""
        print(f"-- {event}")
        for stream in self.streams:
            stream.gap()
        action()
        self._sight(self.halves[0].busy[0])

        def has_settled():
            self.halves[0].open(self.pair.lans[0], self.pair.hosts[0][-1:], idle=1)
            return self.pair.masters_are(*masters)

        wait_for(has_settled, "the masters")
        self.gaps[event] = max(stream.gap() for stream in self.streams)
        if len(masters) == 1:
            self.pair.await_pool_at(*masters)
        self.open_on_each_half(2)
        for connections in *self.halves, self.inbound:
            connections.check()
        self._sight(self.sleepers.idle[len(self.gaps)])
