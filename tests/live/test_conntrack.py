"""The same TCP dialogues go through Linux's connection tracker and through cuckoowall.

Each segment must pass both or neither, unless one of the choices in docs/tcp-and-linux.md explains
it. Set CUCKOOWALL_DIALOGUES for a longer run than the usual one.
"""

import contextlib
import csv
import errno
import fcntl
import os
import socket
import struct
import subprocess
from collections import Counter
from functools import partial
from itertools import dropwhile

from hosts import Host
from lab import BINARY, ROOT
from packets import (ACK, FIN, RST, SECOND, SYN, TCP, Endpoint, Frame, address, ethernet, tcp,
                     write_pcap)
from tcp_model import Dialogue

DIALOGUES = int(os.environ.get("CUCKOOWALL_DIALOGUES", 500))
BATCH = 500

STATES = ("NONE SYN_SENT SYN_RECV ESTABLISHED FIN_WAIT CLOSE_WAIT LAST_ACK TIME_WAIT CLOSE "
          "SYN_SENT2").split()
HANDSHAKE = ("SYN_SENT", "SYN_SENT2", "SYN_RECV")

FIREWALL = """
table ip filter {
  chain forward {
    type filter hook forward priority 0; policy drop;
    ct state invalid drop
    ct state established accept
    ct state new iifname "inside" tcp flags & (syn | ack | rst | fin) == syn accept
  }
}
"""


def ends_of(seed):
    client = Endpoint(address(f"198.18.0.{2 + seed // 50_000}"), 10_000 + seed % 50_000)
    return client, Endpoint(address("198.51.100.7"), 80)


def packet_of(seed, segment):
    ends = ends_of(seed)[::1 if segment.outbound else -1]
    options = b"" if segment.scale is None else bytes([1, 3, 3, segment.scale])
    return tcp(*ends, segment.flags, segment.sequence, segment.ack, segment.window, options,
               bytes(segment.size))


def attribute(kind, value):
    """A netlink attribute. The value is bytes, or a list of attributes to nest."""
    if isinstance(value, list):
        kind, value = kind | 0x8000, b"".join(value)
    return struct.pack("HH", 4 + len(value), kind) + value + bytes(-len(value) % 4)


def attribute_in(data, kind):
    while True:
        size, found = struct.unpack_from("HH", data)
        if found & 0x3FFF == kind:
            return data[4:size]
        data = data[size + -size % 4:]


class LinuxRouter:
    """A namespace that routes between two tun devices. The kernel forwards a packet during the
    write that hands it over, so the verdict is known at once."""

    def __init__(self, cleanup):
        self._host = host = Host("conntrack", cleanup)
        host.sysctl("ipv6/conf/default/disable_ipv6", 1)
        self._inside = cleanup.enter_context(self._device("inside", "198.18.0.1/24"))
        self._outside = cleanup.enter_context(self._device("outside", "198.51.100.1/24"))
        host.run("nft -f -", stdin=FIREWALL)
        host.sysctl("ipv4/ip_forward", 1)
        host.sysctl("netfilter/nf_conntrack_tcp_be_liberal", 0)
        host.sysctl("netfilter/nf_conntrack_tcp_loose", 0)
        host.sysctl("netfilter/nf_conntrack_tcp_timeout_close", 240)  # outlasts any dialogue
        self._netlink = cleanup.enter_context(host.socket(socket.SOCK_RAW, socket.AF_NETLINK, 12))

    def _device(self, name, prefix):
        tunsetiff, iff_tun, iff_no_pi = 0x400454CA, 0x0001, 0x1000
        with self._host.entered():
            device = open("/dev/net/tun", "r+b", buffering=0)
        fcntl.ioctl(device, tunsetiff, struct.pack("16sH22x", name.encode(), iff_tun | iff_no_pi))
        os.set_blocking(device.fileno(), False)
        self._host.ip(f"address add {prefix} dev {name}", f"link set {name} mtu 9000 up")
        return device

    def forward(self, seed, segment):
        entry, other = (self._inside, self._outside)[::1 if segment.outbound else -1]
        packet = packet_of(seed, segment)
        entry.write(packet)
        forwarded = other.read(9000)
        assert forwarded is None or forwarded[12:] == packet[12:]
        return forwarded is not None, self._state(*ends_of(seed))

    def _state(self, client, server):
        """What `conntrack --get` would show. The numbers are from linux/netfilter/nfnetlink*.h."""
        request = bytes([socket.AF_INET, 0, 0, 0]) + attribute(1, [
            attribute(1, [attribute(1, client.address), attribute(2, server.address)]),
            attribute(2, [attribute(1, bytes([TCP])), attribute(2, client.port.to_bytes(2, "big")),
                          attribute(3, server.port.to_bytes(2, "big"))])])
        self._netlink.send(struct.pack("IHH8x", 16 + len(request), 0x101, 1) + request)
        answer = self._netlink.recv(4096)
        kind, error = struct.unpack_from("4xH10xi", answer)
        if kind == 2:
            assert error == -errno.ENOENT, os.strerror(-error)
            return "NONE"
        return STATES[attribute_in(attribute_in(attribute_in(answer[20:], 4), 1), 1)[0]]


def replay(dialogues, folder):
    """cuckoowall's verdict or drop reason for each segment of each dialogue."""
    frames = {True: [], False: []}
    time = 1_700_000_000 * SECOND
    for seed, crossings in dialogues.items():
        for crossing in crossings:
            data, time = ethernet(packet_of(seed, crossing.segment)), time + 1000
            frames[crossing.segment.outbound].append(Frame(time, data, len(data)))
    write_pcap(folder / "inside.pcap", frames[True])
    write_pcap(folder / "outside.pcap", frames[False])
    (folder / "rules.ini").write_text("[inside]\nnetworks = 198.18.0.0/24\n")
    subprocess.run([BINARY, "replay", "rules.ini", "--from-inside", "inside.pcap", "--from-outside",
                    "outside.pcap", "-o", "out"], cwd=folder, check=True, stdout=subprocess.DEVNULL,
                   timeout=120)
    with open(folder / "out/verdicts.csv", newline="") as file:
        verdicts = (row["reason"] or row["verdict"] for row in csv.DictReader(file))
        return {seed: [next(verdicts) for _ in crossings] for seed, crossings in dialogues.items()}


# Each choice is a test of one Crossing, `now`, and of those `before` it in its dialogue.

def useless_reset(now, before):
    useless = now.effect == "ignored" or (now.effect == "answered" and now.segment.forged)
    return now.segment.flags & RST and useless


def stray_syn_ack(now, before):
    return now.segment.flags == SYN | ACK and now.receiver != "syn-sent" and now.effect != "used"


def earlier_connection(now, before):
    """Another connection has begun: with another number, or with the same one after a close."""
    if now.segment.forged or now.live:
        return False
    for outbound, first in zip((True, False), now.segment.connection):
        numbers = [past.segment.sequence for past in before
                   if past.segment.flags & SYN and past.segment.outbound == outbound]
        since = numbers[numbers.index(first):] if first in numbers else numbers
        if first is not None and set(since) - {first}:
            return True
    own = [past.segment.flags for past in before
           if past.segment.connection and past.segment.connection[0] == now.segment.connection[0]]
    return SYN in dropwhile(lambda flags: not flags & (RST | FIN), own)


def wrong_in_a_handshake(now, before):
    wrong = now.effect == "answered" or (now.segment.forged and now.effect != "used")
    return wrong and (now.tracked in HANDSHAKE or now.receiver == "syn-received")


def linux_has_moved_on(now, before):
    """A reset or a further SYN has made Linux end the connection, or follow another."""
    if now.segment.forged and now.segment.flags == SYN and not now.segment.outbound:
        return False
    further_syn = any(past.segment.flags == SYN or past.segment.label == "stray SYN-ACK"
                      for past in before[1:])
    if now.tracked in ("NONE", "CLOSE", *HANDSHAKE):
        return further_syn or any(past.segment.flags & RST for past in before)
    # Otherwise it must have missed this connection's handshake, and be following the one before.
    return further_syn and not now.segment.forged and not any(
        past.segment.connection == now.segment.connection and past.tracked in HANDSHAKE
        for past in before)


def after_an_overrun(now, before):
    """A bare ACK beyond the window, or a segment for a window that such an ACK opened."""
    bare = now.segment.flags == ACK and now.segment.size == 0 and now.effect == "answered"
    return not now.segment.forged and (bare and now.live or any(
        past.segment.label == "overrun" and past.segment.outbound != now.segment.outbound
        for past in before))


def reset_after_a_reset(now, before):
    """A forged reset counts here if it hit the end of what was sent."""
    ends = {past.segment.end % 2**32 for past in before if not past.segment.forged}
    return now.segment.flags & RST and any(
        past.segment.flags & RST and past.segment.sequence % 2**32 in ends for past in before)


def repeat_in_a_simultaneous_open(now, before):
    return now.segment.flags & SYN and not now.segment.forged and any(
        past.segment.label == "SYN" and not past.segment.outbound for past in before)


ONLY_LINUX_PASSES = {
    "A reset that would not end the connection": useless_reset,
    "A SYN-ACK that nobody waits for": stray_syn_ack,
    "A segment of an earlier connection": earlier_connection,
    "Wrong numbers during the handshake": wrong_in_a_handshake}
ONLY_LINUX_DROPS = {
    "A connection that Linux has given up": linux_has_moved_on,
    "What follows an overrun": after_an_overrun,
    "A reset after a reset": reset_after_a_reset,
    "A repeat in a simultaneous open": repeat_in_a_simultaneous_open}


def judge(crossings, verdicts, explained):
    """The index of the first segment whose verdict is a fault, if there is one."""
    comparable = True
    for index, (now, verdict) in enumerate(zip(crossings, verdicts)):
        if verdict != "forward" and now.live and now.effect == "used":
            return index  # whatever Linux did
        if not comparable or now.passed == (verdict == "forward"):
            continue
        choices = ONLY_LINUX_PASSES if now.passed else ONLY_LINUX_DROPS
        name = next((name for name, fits in choices.items() if fits(now, crossings[:index])), None)
        if name is None:
            return index
        explained[name] += 1
        if now.passed and now.effect in ("used", "refused"):
            break  # the hosts go on from a segment that cuckoowall kept from them
        # Once Linux has lost a connection that is in use, its verdicts say nothing about it.
        comparable = now.passed or now.receiver in ("closed", "syn-sent") or choices[name] in (
            reset_after_a_reset, repeat_in_a_simultaneous_open)
    return None


def transcript(seed, crossings, verdicts, last):
    return f"dialogue {seed}:\n" + "\n".join(
        f"{crossings[index]}; cuckoowall: {verdicts[index]}"
        for index in range(max(0, last - 25), last + 1))


def test_segments_get_the_verdicts_that_linux_gives(namespaces, tmp_path):
    seen, explained, faults = Counter(), Counter(), []
    for first in range(0, DIALOGUES, BATCH):
        with contextlib.ExitStack() as cleanup:
            linux = LinuxRouter(cleanup)
            dialogues = {seed: Dialogue(seed, partial(linux.forward, seed)).crossings
                         for seed in range(first, min(first + BATCH, DIALOGUES))}
        for seed, verdicts in replay(dialogues, tmp_path).items():
            seen.update(verdicts)
            if (fault := judge(dialogues[seed], verdicts, explained)) is not None:
                faults.append(transcript(seed, dialogues[seed], verdicts, fault))
    print(f"verdicts: {dict(seen)}\nexplained differences: {dict(explained)}")
    assert not faults, f"{len(faults)} dialogues went wrong. The first is {faults[0]}"
    assert seen.keys() >= {"forward", "tcp_window", "tcp_ack", "tcp_state"}


def test_the_manual_explains_every_choice():
    page = (ROOT / "docs/tcp-and-linux.md").read_text()
    choices = ONLY_LINUX_PASSES | ONLY_LINUX_DROPS
    assert [name for name in choices if f"| {name} |" not in page] == []
