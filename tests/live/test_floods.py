"""Real clients during a SYN flood of ten times the flow table."""

import random
import socket
import struct

import pytest

from connections import Service
from lab import CLIENT, PUBLIC, SERVER
from operating import ask

TABLE = 1024
ROUNDS = 80
SYNS_A_ROUND = 10 * TABLE // ROUNDS  # few enough for every queue on the way to hold them


def forged_syn(chance, port):
    """From 198.19.0.0/16. The kernel fills in the IP header's length and checksum."""
    addresses = bytes([198, 19]) + chance.randbytes(2) + socket.inet_aton(PUBLIC)
    start = struct.pack("!HHIIBBH", chance.randrange(1024, 65536), port, chance.getrandbits(32), 0,
                        5 << 4, 0x02, 65535)
    total = int.from_bytes(addresses + struct.pack("!HH", socket.IPPROTO_TCP, 20) + start, "big")
    segment = start + struct.pack("!H2x", 0xFFFF - total % 0xFFFF)
    return struct.pack("!B7xBB2x", 0x45, 64, socket.IPPROTO_TCP) + addresses + segment


@pytest.mark.parametrize("target", [443, 444], ids=["proxied", "plain"])
def test_every_real_client_connects_during_a_flood(make_lab, target):
    def forward(port, syn_proxy):
        return {"protocol": "tcp", "external": f"{PUBLIC}:{port}", "internal": f"{CLIENT}:{port}",
                "syn_proxy": syn_proxy}

    lab = make_lab(workers=2, rules={"system": {"max_flows": TABLE},
                                     "forward proxied": forward(443, "yes"),
                                     "forward plain": forward(444, "no")}).start()
    lab.isp.ip("route add blackhole 198.19.0.0/16")  # nobody answers for the forged sources
    for interface in ("all", "far"):
        lab.isp.sysctl(f"ipv4/conf/{interface}/rp_filter", 0)
    # One inside host has them all, so that they share a worker's table with the flood.
    outbound = Service(lab.client, lab.server, (SERVER, 7))
    proxied, plain = (Service(lab.server, lab.client, (CLIENT, port), (PUBLIC, port))
                      for port in (443, 444))
    connections = [outbound.connect(), proxied.connect(), plain.connect()]

    chance = random.Random(1)
    with lab.server.socket(socket.SOCK_RAW, protocol=socket.IPPROTO_RAW) as flooder:
        for _ in range(ROUNDS):
            for _ in range(SYNS_A_ROUND):
                flooder.sendto(forged_syn(chance, target), (PUBLIC, 0))
            connections += [outbound.connect(), proxied.connect()]
    for connection in connections:
        connection.exchange()

    stats = ask(lab, "stats")
    assert "table_full" not in stats["drop_reasons"]
    if target == 443:
        assert stats["drop_reasons"]["syn_proxy"] >= 10 * TABLE
        assert (stats["flows_created"], stats["flows_evicted"]) == (len(connections), 0)
    else:
        assert stats["flows_created"] >= 10 * TABLE and stats["flows_evicted"] >= 9 * TABLE
