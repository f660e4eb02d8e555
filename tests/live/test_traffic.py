"""Everyday traffic, through each kind of box."""

import itertools
import json
import re

import pytest

from hosts import wait_for
from lab import (BOX, CLIENT, CLIENT_V6, GATEWAY, GATEWAY_V6, ISP, ISP_V6, NEIGHBOUR, PUBLIC,
                 SERVER, SERVER_2, SERVER_V6, Lab, curl)
from web import BLOB, sha256

BOXES = [*itertools.product(["router", "bridge"], ["tap", "af_xdp"], [1, 2]),
         ("router", "af_packet", 2), ("bridge", "af_packet", 1)]


@pytest.fixture(scope="module", params=BOXES, ids=lambda box: "-".join(map(str, box)))
def lab(request, namespaces):
    with Lab(*request.param) as lab:
        yield lab.start()
        totals = lab.stop()
        assert all(line.startswith("cuckoowall: ") for line in lab.messages().splitlines())
    assert totals.keys().isdisjoint({"tcp_window", "tcp_ack", "no_buffer", "bad_checksum"})
    assert (totals["handed off"] > 0) == (lab.workers > 1)


def url(address, path):
    return f"http://[{address}]{path}" if ":" in address else f"http://{address}{path}"


both_families = pytest.mark.parametrize("server", [SERVER, SERVER_V6], ids=["v4", "v6"])


@both_families
@pytest.mark.parametrize("size", [56, 4000])
def test_ping(lab, server, size):
    assert lab.client.ping(server, f"-s {size}")


def test_the_server_sees_the_public_address_but_for_ipv6(lab):
    for source in (CLIENT, NEIGHBOUR):
        assert curl(lab.client, url(SERVER, "/peer"), "--interface", source) == PUBLIC
    assert curl(lab.client, url(SERVER_V6, "/peer")) == CLIENT_V6


@pytest.mark.parametrize("options, hops", [
    ("-4", [GATEWAY, ISP, SERVER]),
    ("-4 --icmp", [GATEWAY, ISP, SERVER]),
    ("-6", [GATEWAY_V6, ISP_V6, SERVER_V6]),
], ids=["udp", "icmp", "v6"])
def test_traceroute(lab, options, hops):
    trace = lab.client.run(f"traceroute -n -q1 -N1 -m4 -w10,0,0 {options} {hops[-1]}")
    assert [line.split()[1] for line in trace.splitlines()[1:]] == hops


@both_families
def test_a_large_download_arrives_intact(lab, server, tmp_path):
    curl(lab.client, url(server, "/blob"), "-o", tmp_path / "blob")
    assert sha256((tmp_path / "blob").read_bytes()) == sha256(BLOB)


def iperf(lab, port, options):
    lab.server.spawn(f"iperf3 --server --one-off --bind {SERVER} --port {port}")
    lab.server.await_listener(port)
    return json.loads(lab.client.run(f"iperf3 --json -c {SERVER} -p {port} {options}"))["end"]


def test_iperf_over_tcp(lab):
    result = iperf(lab, 5201, "--parallel 4 --bytes 16M --reverse")
    assert result["sum_received"]["bytes"] >= 16 << 20


def test_iperf_over_udp(lab):
    # Few enough for every queue on the way to hold them all, however busy the machine.
    result = iperf(lab, 5202, "--udp --bitrate 10M --length 500 --blockcount 100")["sum"]
    assert result["packets"] >= 100
    assert result["lost_packets"] == 0


def test_dns(lab):
    lab.server.spawn("dnsmasq --no-daemon --conf-file=/dev/null --no-resolv --no-hosts "
                     f"--log-facility=/dev/null --bind-interfaces --listen-address={SERVER} "
                     "--address=/www.example/192.0.2.80")
    lab.server.await_listener(53)
    assert lab.client.run(f"dig +short @{SERVER} www.example") == "192.0.2.80\n"


def test_a_forward_keeps_the_remote_address(lab):
    assert curl(lab.server, url(PUBLIC, "/peer")) == SERVER


@pytest.mark.parametrize("source", [CLIENT, NEIGHBOUR], ids=["another-host", "the-same-host"])
def test_a_hairpin_comes_from_the_public_address(lab, source):
    assert curl(lab.client, url(PUBLIC, "/peer"), "--interface", source) == PUBLIC


def test_an_upload_finds_a_smaller_mtu_on_the_path(lab, tmp_path):
    lab.isp.ip(f"route add {SERVER_2} dev far mtu lock 1300")
    (tmp_path / "body").write_bytes(BLOB[:500_000])
    answer = curl(lab.client, url(SERVER_2, "/"), "--data-binary", f"@{tmp_path}/body")
    assert answer == sha256(BLOB[:500_000])
    assert "mtu 1300" in lab.client.ip(f"route get {SERVER_2}")


def test_a_scan_from_outside_finds_only_the_forward(lab):
    def scan():
        found = lab.server.run("nmap -n -Pn -sS -p 1-100,8080 --min-rate 5000 --max-retries 1 "
                               f"--max-rtt-timeout 200ms -oG - {PUBLIC} {BOX} {CLIENT} {NEIGHBOUR}")
        assert "closed (" not in found
        return [(host, port) for host, ports in re.findall(r"Host: (\S+) .*Ports: (.*)", found)
                for port in re.findall(r"(\d+/(?:open|closed))/", ports)]

    # On a busy machine nmap may give up before any answer has come.
    assert wait_for(scan, "a scan that gets an answer") == [(PUBLIC, "80/open")]
