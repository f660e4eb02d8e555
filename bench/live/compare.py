"""Compares cuckoowall with Linux's masquerade between network namespaces that have no route out.

    client -- box -- server

Each measurement gets new namespaces. The contenders take turns, and the medians are reported.
"""

import argparse
import contextlib
import dataclasses
import json
import os
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

CLIENT, INSIDE, OUTSIDE, SERVER = "198.18.0.2", "198.18.0.1", "203.0.113.2", "203.0.113.254"
PATIENCE = 30

MASQUERADE = """
table ip box {
    chain translate { type nat hook postrouting priority srcnat; oifname outside masquerade; }
    chain filter {
        type filter hook forward priority filter; policy drop
        ct state established,related accept
        iifname inside ct state new accept
    }
}
"""

RULES = f"""
[system]
max_flows = 256K
control_socket = control.sock
[inside]
device = DEVICE:inside
address = {INSIDE}/24
[outside]
device = DEVICE:outside
address = {OUTSIDE}/24
[nat]
"""


@dataclasses.dataclass(frozen=True)
class Contender:
    name: str
    device: str | None = None  # cuckoowall's; None is Linux
    offloads: bool = False  # hosts pass on segments of up to 64 KB, without checksums


CONTENDERS = [
    Contender("cuckoowall-af_xdp", "af_xdp"),
    Contender("cuckoowall-tap", "tap"),
    Contender("nftables"),
    Contender("nftables-offloads", offloads=True),
]


def wait_for(condition: Callable[[], object], what: str) -> None:
    deadline = time.monotonic() + PATIENCE
    while not condition():
        if time.monotonic() > deadline:
            sys.exit(f"bench live: {what} did not start")
        time.sleep(0.02)


class Network(contextlib.ExitStack):
    """Runs commands in the three namespaces, and removes those and their processes at the end."""

    def namespace(self, host: str) -> str:
        return f"cuckoowall-bench-{os.getpid()}-{host}"

    def command(self, host: str, words: str, program: Path | None) -> list[str]:
        first = [str(program)] if program else []
        return ["ip", "netns", "exec", self.namespace(host), *first, *words.split()]

    def run(self, host: str, words: str, program: Path | None = None, stdin: str = "") -> str:
        return subprocess.run(self.command(host, words, program), input=stdin, check=True,
                              stdout=subprocess.PIPE, text=True, timeout=PATIENCE).stdout

    def spawn(self, host: str, words: str, program: Path | None = None) -> None:
        with open("log", "a") as log:
            process = subprocess.Popen(self.command(host, words, program), stdout=log, stderr=log)
        self.enter_context(process)
        self.callback(process.terminate)

    def configure(self, host: str, interface: str, address: str) -> None:
        self.run(host, "ip -batch -",
                 stdin=f"address add {address}/24 dev {interface}\nlink set {interface} up")

    def build(self, contender: Contender, binary: Path) -> None:
        for host in ("client", "box", "server"):
            subprocess.run(["ip", "netns", "add", self.namespace(host)], check=True)
            self.callback(subprocess.call, ["ip", "netns", "delete", self.namespace(host)])
        ends = {"inside": "client", "outside": "server"}
        if contender.device != "tap":
            for side, host in ends.items():
                self.run("box", f"ip link add {side} up type veth "
                                f"peer name eth0 netns {self.namespace(host)}")
                if not contender.offloads:
                    self.run(host, "ethtool -K eth0 tx off")
        if contender.device:
            self.start_cuckoowall(contender.device, binary)
        else:
            self.start_linux()
        if contender.device == "tap":
            for side, host in ends.items():
                self.run("box", f"ip link set {side} netns {self.namespace(host)} name eth0")
        self.configure("client", "eth0", CLIENT)
        self.configure("server", "eth0", SERVER)  # it has no route to the client's own address
        self.run("client", f"ip route add default via {INSIDE}")
        self.run("client", f"ping -c1 -i0.1 -w{PATIENCE - 1} {SERVER}")

    def start_cuckoowall(self, device: str, binary: Path) -> None:
        Path("rules.ini").write_text(RULES.replace("DEVICE", device))
        Path("log").write_text("")
        self.spawn("box", "run rules.ini", binary)
        wait_for(lambda: "\n" in Path("log").read_text(), "cuckoowall")
        if "running as a" not in (said := Path("log").read_text()):
            sys.exit(said)

    def start_linux(self) -> None:
        self.configure("box", "inside", INSIDE)
        self.configure("box", "outside", OUTSIDE)
        self.run("box", "tee /proc/sys/net/ipv4/ip_forward", stdin="1")
        self.run("box", "nft -f -", stdin=MASQUERADE)


def measure(contender: Contender, binary: Path, connections: Path) -> tuple[float, float]:
    """Gbit/s and connections a second."""
    with Network() as network:
        network.build(contender, binary)
        network.spawn("server", f"iperf3 --server --bind {SERVER}")
        network.spawn("server", f"serve {SERVER}", connections)
        wait_for(lambda: network.run("server", "ss -Hltn").count("\n") == 2, "the servers")
        rate = float(network.run("client", f"open {SERVER}", connections))
        report = json.loads(network.run("client", f"iperf3 --json -c {SERVER} -P4 -t2"))
    return report["end"]["sum_received"]["bits_per_second"] / 1e9, rate


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/bench live", description=__doc__,
                                     formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("build", type=Path, help=argparse.SUPPRESS)
    parser.add_argument("--rounds", type=int, default=5, choices=range(1, 100), metavar="N")
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    programs = options.build / "cuckoowall", options.build / "bench_connections"
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        rounds = [[measure(contender, *programs) for contender in CONTENDERS]
                  for _ in range(options.rounds)]
    rows = []
    for contender, samples in zip(CONTENDERS, zip(*rounds)):
        gbps, rates = zip(*samples)
        rows.append({"box": contender.name, "gbps": statistics.median(gbps),
                     "connections_per_second": statistics.median(rates),
                     "gbps_samples": gbps, "connection_samples": rates})
    if options.json:
        print(json.dumps({"rows": rows}))
        return
    print(f"{'box':20}{'TCP Gbit/s':>12}{'connections/s':>16}")
    for row in rows:
        print("{box:20}{gbps:12.2f}{connections_per_second:16,.0f}".format_map(row))


if __name__ == "__main__":
    main()
