"""Times how long a box that joins takes to get all its peer's flows, over TLS.

Two real boxes run in this network namespace, which must be a new one, and talk over its loopback.
The first has its flows from a made-up state file: TCP connections, each with a port of its own.
"""

import argparse
import contextlib
import json
import os
import statistics
import struct
import subprocess
import sys
import tempfile
import time
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

FLOWS_PER_HOST, HOSTS_PER_ADDRESS = 64, 1000
PATIENCE = 120


def state_file(flows: int) -> bytes:
    """As docs/state-file.md describes it."""
    end = struct.pack("!IIIBB", 1000, 66000, 65000, 0x09, 0)
    tcp = bytes([5, 1, 42]) + 2 * end + struct.pack("!IBBII", 999, 0, 1, 1000, 1000)
    record = struct.Struct("!HBBBIBIHIHIH")
    parts = [struct.pack("!8sIQ16sQ", b"CKWSTATE", 4, int(time.time() * 1000), bytes(16), 0)]
    for number in range(flows):
        address, port = divmod(number, FLOWS_PER_HOST * HOSTS_PER_ADDRESS)
        parts.append(record.pack(
            record.size - 2 + len(tcp), 0, 0x14, 6, 7000, 0,
            0x0a010000 + number // FLOWS_PER_HOST, 30000 + number % FLOWS_PER_HOST,
            0xc6120100 + address, 1024 + port, 0xc6130000 + number % 65521, 443) + tcp)
    body = b"".join(parts) + struct.pack("!Q", flows)
    return body + struct.pack("!I", zlib.crc32(body))


def rules(node: int, flows: int) -> str:
    last = flows // (FLOWS_PER_HOST * HOSTS_PER_ADDRESS)
    cpus = sorted(os.sched_getaffinity(0))
    return f"""
[system]
cores = {cpus[-node % len(cpus)]}
max_flows = {flows}
control_socket = {node}.sock
{"state_file = flows.state" if node == 1 else ""}
[inside]
device = tap:inside{node}
networks = 10.0.0.0/8
[outside]
device = tap:outside{node}
[nat]
pool = 198.18.1.0-198.18.{1 + last // 256}.{last % 256}
[sync]
node = {node}
listen = 198.19.0.{node}:4740
peers = 198.19.0.{3 - node}:4740
key_file = sync.key
ready_timeout = never
"""


def await_line(box: "subprocess.Popen[str]", words: str) -> None:
    assert box.stdout is not None
    lines = []
    for line in box.stdout:
        if words in line:
            return
        lines.append(line)
    sys.exit("".join(lines))


@contextlib.contextmanager
def running(binary: Path, node: int, flows: int) -> Iterator["subprocess.Popen[str]"]:
    Path(f"{node}.ini").write_text(rules(node, flows))
    command = ["timeout", "-s", "KILL", str(10 * PATIENCE), str(binary), "run", f"{node}.ini"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT,
                          text=True) as box:
        try:
            await_line(box, "running as a")
            yield box
        finally:
            box.terminate()
            box.communicate()


def stats(binary: Path, node: int) -> Any:
    return json.loads(subprocess.check_output(
        [binary, "stats", "--json", "--socket", f"{node}.sock"], timeout=PATIENCE))


def time_one_copy(binary: Path, flows: int) -> float:
    """From when the new box's workers run until `ready` says yes."""
    with running(binary, 2, flows):
        started = time.monotonic()
        ask = [str(binary), "ready", "--socket", "2.sock"]
        while subprocess.run(ask, capture_output=True).returncode != 0:
            if time.monotonic() > started + PATIENCE:
                sys.exit("bench sync: the new box did not become ready")
            time.sleep(0.1)
        seconds = time.monotonic() - started
        if (copied := stats(binary, 2)["flows_v4"]) != flows:
            sys.exit(f"bench sync: the new box has {copied:,} flows, not {flows:,}")
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/bench sync --copy", description=__doc__)
    parser.add_argument("binary", type=Path, help=argparse.SUPPRESS)
    parser.add_argument("--flows", type=int, default=1_000_000, help="default: 1000000")
    parser.add_argument("--rounds", type=int, default=3, help="default: 3")
    options = parser.parse_args()
    binary = options.binary.resolve()
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    subprocess.run(["ip", "address", "add", "198.19.0.1/24", "dev", "lo"], check=True)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        os.umask(0o077)
        Path("sync.key").write_text(os.urandom(32).hex())
        Path("flows.state").write_bytes(state_file(options.flows))
        with running(binary, 1, options.flows):
            times = [time_one_copy(binary, options.flows) for _ in range(options.rounds)]
    print(f"{options.flows:,} flows reached a new peer in {statistics.median(times):.1f} s "
          f"(from {min(times):.1f} to {max(times):.1f})")


if __name__ == "__main__":
    main()
