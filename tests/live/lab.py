"""The network that every live test uses, with the box as a router or as a bridge.

    router:   client ------------ box -- isp -- server
    bridge:   client -- gateway -- box -- isp -- server

The server has a web server on port 80 (see web.py). The client has one on port 8080 of NEIGHBOUR,
to which PUBLIC:80 is forwarded.
"""

import contextlib
import os
import re
import signal
import subprocess
import tempfile
from pathlib import Path

from hosts import PATIENCE, Host, wait_for
from web import serve_web

ROOT = Path(__file__).parents[2]
BINARY = Path(os.environ.get("CUCKOOWALL", ROOT / "build/cuckoowall")).resolve()

# The client has two addresses. Of two workers, the first owns CLIENT and the second NEIGHBOUR.
CLIENT, NEIGHBOUR, CLIENT_V6 = "198.18.0.3", "198.18.0.2", "2001:db8:1::2"
GATEWAY, GATEWAY_V6 = "198.18.0.1", "2001:db8:1::1"
BOX, BOX_V6 = "192.0.2.2", "2001:db8:2::2"  # on the outside link; in a bridge, the gateway's
ISP, ISP_V6 = "192.0.2.254", "2001:db8:2::fe"
PUBLIC = "203.0.113.8"
SERVER, SERVER_2, SERVER_V6 = "198.51.100.7", "198.51.100.8", "2001:db8:3::7"


def render(sections):
    """INI text. A section or a value that is None is left out."""
    return "".join(
        f"[{name}]\n" + "".join(f"{k} = {v}\n" for k, v in keys.items() if v is not None)
        for name, keys in sections.items() if keys is not None)


def cable(host, name, peer, peer_name):
    host.ip(f"link add {name} type veth peer name {peer_name} netns {peer.name}")
    host.run(f"ethtool -K {name} tx off")
    peer.run(f"ethtool -K {peer_name} tx off")


def _configure(host, interface, addresses, routes=()):
    # Without nodad an IPv6 address is tentative for a moment, in which a new connection would take
    # the link-local one as its source.
    host.ip(*(f"address add {address} dev {interface} {'nodad' if ':' in address else ''}"
              for address in addresses),
            f"link set {interface} up", *(f"route add {route}" for route in routes))


class Lab(contextlib.ExitStack):
    """`device` is tap, or af_xdp or af_packet on veth. `rules` is as for `write_rules`."""

    def __init__(self, mode="router", device="tap", workers=1, rules=None):
        super().__init__()
        self.mode, self.device, self.workers = mode, device, workers
        self.process = None
        try:
            self.folder = Path(self.enter_context(tempfile.TemporaryDirectory(prefix="cuckoowall")))
            self.rules_file = self.folder / "rules.ini"
            self.socket = self.folder / "control.sock"
            self.write_rules(rules)
            self._build()
        except BaseException:
            self.close()
            raise

    def write_rules(self, changes=None):
        """Writes the usual rules, with `changes`, {section: {key: value}}, laid over them."""
        sections = {
            "system": {"workers": self.workers, "max_flows": "64K", "max_flows_v6": "4K",
                       "control_socket": self.socket},
            "inside": {"device": f"{self.device}:inside"},
            "outside": {"device": f"{self.device}:outside"},
            "nat": {"pool": PUBLIC},
            "forward web": {"protocol": "tcp", "external": f"{PUBLIC}:80",
                            "internal": f"{NEIGHBOUR}:8080"},
        }
        if self.mode == "router":
            sections["inside"]["address"] = f"{GATEWAY}/24, {GATEWAY_V6}/64"
            sections["outside"].update(address=f"{BOX}/24, {BOX_V6}/64", gateway=f"{ISP}, {ISP_V6}")
        else:
            sections["inside"]["networks"] = f"198.18.0.0/24, 2001:db8:1::/64, {BOX}, {BOX_V6}"
        for name, keys in (changes or {}).items():
            sections[name] = None if keys is None else {**sections.get(name, {}), **keys}
        self.rules_file.write_text(render(sections))

    def _build(self):
        self.client, self.box, self.isp, self.server = (
            Host(role, self) for role in ("client", "box", "isp", "server"))
        self.box.sysctl("ipv6/conf/default/disable_ipv6", 1)
        self.gateway = Host("gateway", self) if self.mode == "bridge" else None
        for router in filter(None, (self.isp, self.gateway)):
            router.sysctl("ipv4/ip_forward", 1)
            router.sysctl("ipv6/conf/all/forwarding", 1)
            router.sysctl("ipv4/icmp_ratemask", 0)
            router.sysctl("ipv6/icmp/ratelimit", 0)
        self.server.sysctl("ipv4/icmp_ratemask", 0)

        cable(self.isp, "far", self.server, "eth0")
        _configure(self.isp, "far", ["198.51.100.1/24", "2001:db8:3::1/64"])
        _configure(self.server, "eth0", [f"{SERVER}/24", f"{SERVER_2}/24", f"{SERVER_V6}/64"],
                   ["default via 198.51.100.1", "default via 2001:db8:3::1"])
        if self.gateway:
            cable(self.gateway, "lan", self.client, "eth0")
            _configure(self.gateway, "lan", [f"{GATEWAY}/24", f"{GATEWAY_V6}/64"])
            self._configure_client()
        if self.device != "tap":
            self.plug_in()
        serve_web(self.server, 80)
        serve_web(self.client, 8080)

    def plug_in(self):
        """Makes the box's two veth links."""
        for side, host in self._ends().items():
            cable(self.box, side, host, "eth0")
            self.box.ip(f"link set {side} up")
        self._configure_ends()

    def _ends(self):
        """The hosts whose eth0 is plugged into the box."""
        return {"inside": self.gateway or self.client, "outside": self.isp}

    def _configure_client(self):
        _configure(self.client, "eth0", [f"{CLIENT}/24", f"{NEIGHBOUR}/24", f"{CLIENT_V6}/64"],
                   [f"default via {GATEWAY}", f"default via {GATEWAY_V6}"])

    def _configure_ends(self):
        if self.gateway:
            _configure(self.gateway, "eth0", [f"{BOX}/24", f"{BOX_V6}/64"],
                       [f"default via {ISP}", f"default via {ISP_V6}"])
        else:
            self._configure_client()
        # A router must answer ARP for its public addresses. A bridge's are routed through it.
        public = f"via {BOX}" if self.gateway else "dev eth0"
        _configure(self.isp, "eth0", [f"{ISP}/24", f"{ISP_V6}/64"],
                   [f"203.0.113.0/24 {public}", f"198.18.0.0/24 via {BOX}",
                    f"2001:db8:1::/64 via {BOX_V6}"])

    def set_link_mtu(self, mtu):
        """For both ends of the two veth links."""
        for side, host in self._ends().items():
            self.box.ip(f"link set {side} mtu {mtu}")
            host.ip(f"link set eth0 mtu {mtu}")

    def start(self, *arguments, **options):
        """Starts the box, and waits until it runs. `options` are for subprocess.Popen."""
        with open(self.folder / "stdout", "w") as out, open(self.folder / "stderr", "w") as err:
            self.process = self.box.spawn([BINARY, "run", self.rules_file, *arguments],
                                          stdout=out, stderr=err, **options)
        self.await_message("running as a")
        if self.device == "tap":
            self.box.ip(*(f"link set {side} netns {host.name} name eth0"
                          for side, host in self._ends().items()))
            self._configure_ends()
        return self

    def messages(self):
        """What the box has printed to standard error since it last started."""
        return (self.folder / "stderr").read_text()

    def await_message(self, text):
        def is_there():
            assert self.process.poll() is None, f"the box has ended:\n{self.messages()}"
            return text in self.messages()
        wait_for(is_there, f"the box to say '{text}'")

    def stop(self, how=signal.SIGTERM):
        """Stops the box, checks that it ended well, and returns its summary's totals by name."""
        self.process.send_signal(how)
        status = self.process.wait(PATIENCE)
        self.summary = (self.folder / "stdout").read_text()
        print(self.messages(), self.summary)  # pytest shows it if the test fails
        assert status == 0
        # AF_XDP never gives back the buffers that it lent to the kernel.
        kept = r"[\d,]+" if self.device == "af_xdp" else "0"
        assert re.search(f" {kept} kept by drivers, 0 leaked", self.summary)
        totals = {name: int(count.replace(",", "")) for name, count
                  in re.findall(r"^ *([a-z_ ]+?)  +([\d,]+)", self.summary, re.MULTILINE)}
        assert totals["frames"] == totals["forwarded"] + totals["local"] + totals["dropped"]
        return totals

    def finish(self):
        """Stops the box if it still runs, and removes everything."""
        with self:
            if self.process and self.process.returncode is None:
                self.stop()

    def command(self, *arguments):
        """Runs a control command, such as `stats`, against the box."""
        return subprocess.run([BINARY, *arguments, "--socket", self.socket],
                              capture_output=True, text=True, timeout=PATIENCE)


def curl(host, url, *options):
    return host.run(["curl", "-sSfg", "--noproxy", "*", "-m", str(PATIENCE), *options, url])
