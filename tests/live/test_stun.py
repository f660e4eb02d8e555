"""What a real STUN client (RFC 5780) makes of the NAT."""

import pytest

from lab import CLIENT, NEIGHBOUR, PUBLIC, SERVER, SERVER_2


@pytest.mark.parametrize("filtering, verdict, mode, workers", [
    ("endpoint-independent", "Endpoint Independent", "router", 1),
    ("address", "Address Dependent", "bridge", 2),
    ("address-and-port", "Address and Port Dependent", "router", 2),
])
def test_mapping_and_filtering(make_lab, filtering, verdict, mode, workers):
    lab = make_lab(mode, workers=workers, rules={"nat": {"filtering": filtering}}).start()
    lab.server.spawn(
        f"turnserver -n --stun-only --no-cli --no-tcp --no-tls --no-dtls --relay-threads 1 "
        f"-L {SERVER} -L {SERVER_2} --log-file stdout --pidfile {lab.folder}/turn.pid "
        f"--db {lab.folder}/turn.db")
    lab.server.await_listener(3478, count=2)
    lab.server.await_listener(3479, count=2)
    lab.client.ping(SERVER)
    lab.client.ping(SERVER_2)

    mapping = lab.client.run(f"turnutils_natdiscovery -m -L {CLIENT} {SERVER}")
    assert f"UDP reflexive addr: {PUBLIC}:" in mapping
    assert "NAT with Endpoint Independent Mapping!" in mapping.replace("Enpoint", "Endpoint")
    found = lab.client.run(f"turnutils_natdiscovery -f -L {NEIGHBOUR} {SERVER}")
    assert f"NAT with {verdict} Filtering!" in found.replace("Enpoint", "Endpoint")
