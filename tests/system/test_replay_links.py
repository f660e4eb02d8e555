"""`replay` reads the IP inside the framings that routers and firewalls capture."""

import struct
import subprocess

import pytest

from capture_files import ETHERNET, SYN, Frame, ipv4, ipv6, pcap, tcp, udp

HOST, SERVER = ("198.18.0.2", 5000), ("198.51.100.1", 5001)
HOST6, SERVER6 = "2001:db8:1::2", "2001:db8:2::1"
NETWORKS = "[inside]\nnetworks = 198.18.0.0/24, 2001:db8:1::/64\n"
PACKETS = [frame[14:] for frame in (
    udp(HOST, SERVER, bytes(101)), udp(SERVER, HOST, bytes(102)), tcp(HOST, SERVER, SYN, bytes(99)),
    ipv6(HOST6, SERVER6, 50, bytes(103)))]
MACS = ETHERNET[:12]


def by_version(packet, v4, v6):
    return bytes.fromhex(v4 if packet[0] >> 4 == 4 else v6)


def ppp(packet):
    return by_version(packet, "0021", "0057") + packet


def pppoe(payload):
    return struct.pack("!BBHH", 0x11, 0, 7, len(payload)) + payload


def cisco(packet):
    return by_version(packet, "0f00 0800", "0f00 86dd") + packet


def nflog(packet, order="<"):
    def attribute(kind, value):
        return struct.pack(order + "HH", 4 + len(value), kind) + value + bytes(-len(value) % 4)
    return (by_version(packet, "0200 0005", "0a00 0005")
            + attribute(1, by_version(packet, "0800 0200", "86dd 0200"))
            + attribute(10, b"dropped\0!") + attribute(9, packet))


FRAMINGS = {
    "ppp": (9, lambda p: b"\xff\x03" + ppp(p)),
    "ppp-bare": (9, ppp),
    "ppp-compressed": (9, lambda p: ppp(p)[1:]),
    "ppp-serial": (50, lambda p: b"\xff\x03" + ppp(p)),
    "ppp-serial-cisco": (50, cisco),
    "ppp-with-direction": (204, lambda p: b"\x01\xff\x03" + ppp(p)),
    "ppp-ether": (51, lambda p: pppoe(ppp(p))),
    "pppoe": (1, lambda p: MACS + b"\x88\x64" + pppoe(ppp(p))),
    "pppoe-qinq": (1, lambda p: MACS + bytes.fromhex("88a8 0007 8100 0023 8864") + pppoe(ppp(p))),
    "pppoe-cooked": (113, lambda p: bytes.fromhex("0004 0001 0006") + MACS[:8] + b"\x88\x64"
                     + pppoe(ppp(p))),
    "pppoe-cooked-v2": (276, lambda p: bytes.fromhex("8864 0000 00000002 0001 04 06") + MACS[:8]
                        + pppoe(ppp(p))),
    "cisco-hdlc": (104, cisco),
    "nflog": (239, nflog),
}


@pytest.fixture
def firewall(replay, tmp_path):
    (tmp_path / "firewall.ini").write_text(NETWORKS)
    return lambda *arguments: replay(*arguments, rule_file="firewall.ini")


def test_every_framing_gives_the_packets_that_tshark_sees_in_it(firewall, tmp_path):
    for name, (link, wrap) in FRAMINGS.items():
        (tmp_path / name).write_bytes(pcap(map(wrap, PACKETS), link))
    subprocess.run(["mergecap", "-a", "-w", "all.pcapng", *FRAMINGS], cwd=tmp_path, check=True)
    run = firewall("all.pcapng")
    assert run.verdicts == ["forward"] * len(PACKETS) * len(FRAMINGS)
    sources = run.tshark("../all.pcapng", "ip.src", "-e", "ipv6.src")
    assert list(map(str.strip, sources)) == [HOST[0], SERVER[0], HOST[0], HOST6] * len(FRAMINGS)
    outbound = [PACKETS[0], *PACKETS[2:]] * len(FRAMINGS)
    for frame, packet in zip(run.sent_to("outside"), outbound, strict=True):
        assert frame.data.endswith(by_version(packet, "0800", "86dd") + packet)
        assert frame.length == len(frame.data)


@pytest.mark.parametrize("name", ["ppp-with-direction", "pppoe-qinq", "cisco-hdlc", "nflog"])
def test_a_frame_is_truncated_until_its_headers_are_whole(firewall, name):
    link, wrap = FRAMINGS[name]
    whole = wrap(PACKETS[0])
    headers = whole.index(PACKETS[0]) + 28
    run = firewall(pcap([Frame(whole[:n], length=len(whole)) for n in range(headers + 1)], link))
    assert run.verdicts == ["truncated"] * headers + ["forward"]
    [sent] = run.sent_to("outside")
    assert sent.length - len(sent.data) == len(PACKETS[0]) - 28


def test_nflog_of_either_byte_order_may_hold_only_the_start_of_a_packet(firewall):
    run = firewall(pcap([nflog(p[:61], order) for order in "<>" for p in PACKETS], 239))
    assert run.verdicts == ["forward"] * 8 and run.summary["cut_frames"] == 8
    assert [(f.data[14:], f.length - 14) for f in run.sent_to("inside")] == [
        (PACKETS[1][:61], len(PACKETS[1]))] * 2


def test_pppoe_on_a_wire_and_its_control_frames_are_not_ip(firewall):
    session = pcap([FRAMINGS["pppoe"][1](PACKETS[0])])
    assert firewall("--from-inside", session, "--from-outside", pcap()).verdicts == ["not_ip"]
    echo = MACS + b"\x88\x64" + pppoe(bytes.fromhex("c021 0901 0008 00000000"))
    discovery = MACS + bytes.fromhex("8863 1109 0000 0004 0101 0000")
    run = firewall(pcap([echo, discovery]))
    assert run.verdicts == ["not_ip"] * 2 and echo in run.files["dropped.pcapng"]


def test_offloaded_tunnel_frames_without_lengths_pass_only_as_a_host_captures_them(firewall):
    inner = tcp(("192.0.2.1", 1), ("192.0.2.2", 2), SYN, bytes(70000))[14:]
    vxlan = struct.pack("!HHHH", 50000, 4789, 0, 0) + bytes([8]) + bytes(7) + ETHERNET + inner
    tunnels = [(4, inner), (41, inner), (47, b"\0\0\x08\0" + inner), (17, vxlan)]
    frames = [ipv4(HOST[0], SERVER[0], *tunnel) for tunnel in tunnels]
    frames += [ipv6(HOST6, SERVER6, *tunnel) for tunnel in tunnels]
    run = firewall(pcap(frames))
    assert [frame.data for frame in run.sent_to("outside")] == frames
    small = pcap(frame[:200] for frame in frames)
    assert firewall("--from-inside", small, "--from-outside", pcap()).verdicts == ["malformed"] * 8


def test_an_offloaded_udp_tunnel_is_translated_both_ways(replay):
    def tunnel(source, destination):
        header = struct.pack("!HHHH", source[1], destination[1], 0, 0)
        return ipv4(source[0], destination[0], 17, header + bytes(70000))
    run = replay(pcap([tunnel(HOST, SERVER), tunnel(SERVER, HOST)]))
    assert run.sent_to("outside") == [Frame(tunnel(("203.0.113.1", 5000), SERVER))]
    assert run.sent_to("inside") == [Frame(tunnel(SERVER, HOST))]
