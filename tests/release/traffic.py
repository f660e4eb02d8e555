"""Seeded traffic for two-file replay: many short conversations of every kind, interleaved.

A packet is kept as a function of the public endpoints, because each build picks its own. Tables,
ports and the rate limits of replies all stay far from full.
"""

import random
import struct
from collections import Counter
from dataclasses import dataclass
from functools import partial
from typing import Callable, Iterator, NamedTuple, Optional

from outcome import NOWHERE, POOL_TEXT, Mappings
from packets import (ACK, FIN, GRE, ICMP, MACS, MILLISECOND, PSH, RST, SECOND, SYN, TCP, UDP,
                     Endpoint, Frame, address, ethernet, fragment_of, icmp, ip, patched, split, tcp,
                     udp)

MODES = ("bridge", "address-and-port", "address", "endpoint-independent")

HOSTS = [address(f"198.18.{n % 3}.{10 + 7 * n}") for n in range(24)]
HOSTS_V6 = [address(f"2001:db8:1::{n + 1:x}") for n in range(8)]
REMOTES = [address(f"198.51.100.{n + 1}") for n in range(8)]
REMOTES_V6 = [address(f"2001:db8:2::{n + 1:x}") for n in range(4)]
SERVER, SERVER_V6 = address("198.18.9.1"), address("2001:db8:1::80")
STATIC, STATIC_PUBLIC = address("198.18.9.2"), address("203.0.113.9")
EXEMPT = address("192.0.2.1")
FORWARDS = {Endpoint(SERVER, 8080): Endpoint(address("203.0.113.1"), 80),
            Endpoint(SERVER, 8443): Endpoint(address("203.0.113.8"), 443)}

UNWELCOME = """
[rule unwelcome]
direction = inbound
source = 198.51.100.8, 2001:db8:2::4
action = reject
"""
RULES = """
[inside]
networks = 198.18.0.0/16, 2001:db8:1::/48
[system]
max_flows = 64K
max_flows_v6 = 64K
[rule no-mail]
direction = outbound
protocol = tcp, udp
destination_port = 25
action = reject
[rule no-shares]
direction = outbound
protocol = tcp, udp
destination_port = 445
action = drop
[rule open-hosts]
direction = inbound
destination = 198.18.9.2, 2001:db8:1::80
action = allow
"""
BRIDGE_RULES = """
[rule server]
direction = inbound
destination = 198.18.9.1
action = allow
"""
NAT_RULES = """
[forward web]
protocol = tcp, udp
external = 203.0.113.1:80
internal = 198.18.9.1:8080
[forward secure]
protocol = tcp, udp
external = 203.0.113.8:443
internal = 198.18.9.1:8443
[static whole]
external = 203.0.113.9
internal = 198.18.9.2
[nat]
exempt = 192.0.2.0/24
"""

# No sum of these comes within 15 seconds of a timeout, so it does not matter when a build sweeps.
PAUSES = [45 * SECOND * n for n in (1, 1, 2, 5, 7, 14, 170)]

Public = Callable[[int, Endpoint], Endpoint]  # from a protocol and an inside endpoint
Builder = Callable[[Endpoint, Endpoint], bytes]  # an IP packet from its source and destination


class Packet(NamedTuple):
    side: str
    label: str
    build: Callable[[Public], bytes]  # the Ethernet frame
    snap: Optional[int] = None  # how much of it the capture keeps


@dataclass(frozen=True)
class Path:
    """The two ends of a conversation. The client speaks first."""
    kind: str
    protocol: int
    client: Endpoint
    server: Endpoint
    tags: bytes

    def packet(self, by_client: bool, label: str, builder: Builder) -> Packet:
        sender, receiver = (self.client, self.server)[::1 if by_client else -1]

        def build(public: Public) -> bytes:
            translated = is_inside(receiver) and sender.address != EXEMPT
            target = public(self.protocol, receiver) if translated else receiver
            return ethernet(builder(sender, target), self.tags)
        return Packet("inside" if is_inside(sender) else "outside", f"{self.kind} {label}", build)


def is_inside(end: Endpoint) -> bool:
    return end.address.startswith((SERVER[:2], SERVER_V6[:6]))


def echo(source: Endpoint, destination: Endpoint, request: bool, size: int = 8) -> bytes:
    kind = {4: (0, 8), 16: (129, 128)}[len(source.address)][request]
    identifier = (source if request else destination).port
    return icmp(source.address, destination.address, kind, 0,
                struct.pack("!HH", identifier, 1) + bytes(size))


def rebuilt(packet: bytes, hops: int = 64, options: bytes = b"") -> bytes:
    return ip(*split(packet), hops=hops, options=options)


def at_payload(packet: bytes, at: int, new: bytes) -> bytes:
    return patched(packet, len(packet) - len(split(packet)[3]) + at, new)


# What may be wrong or unusual in a packet. Each treats every public endpoint alike.
ODDITIES: dict[str, Callable[[bytes], bytes]] = {
    "cut short": lambda packet: packet[:-3],
    "cut in its header": lambda packet: packet[:17],
    "padded": lambda packet: packet + bytes(9),
    "wrong version": lambda packet: patched(packet, 0, b"\x55"),
    "damaged IP header": lambda packet: patched(packet, 1, b"\x10"),
    "damaged data": lambda packet: packet[:-1] + b"\xee",
    "source port 0": lambda packet: at_payload(packet, 0, bytes(2)),
    "no UDP checksum": lambda packet: at_payload(packet, 6, bytes(2)),
    "short TCP header": lambda packet: at_payload(packet, 12, b"\x40"),
    "SYN and FIN": lambda packet: at_payload(packet, 13, bytes([SYN | FIN])),
    "no flags": lambda packet: at_payload(packet, 13, b"\0"),
    "last hop": partial(rebuilt, hops=1),
    "options": lambda packet: rebuilt(
        packet, options=b"\1\1\1\0" if packet[0] >> 4 == 4 else b"\1\4\0\0\0\0"),
    "source route": lambda packet: (
        rebuilt(packet, options=b"\x83\7\4" + EXEMPT + b"\0") if packet[0] >> 4 == 4 else packet),
    "tiny fragment": lambda packet: fragment_of(packet, 0, 8, 7777),
}


class Traffic:
    def __init__(self, seed: int, mode: str, conversations: int) -> None:
        self._random = random.Random(f"{seed} {mode}")
        self._nat = mode != "bridge"
        self._ports = iter(self._random.sample(range(1024, 65536), 4 * conversations))
        self._recent: list[Endpoint] = []
        self._identifiers: Counter[bytes] = Counter()
        self.rules = RULES + (f"{NAT_RULES}pool = {POOL_TEXT}\nfiltering = {mode}\n" if self._nat
                              else BRIDGE_RULES)
        if seed % 2 == 0:
            self.rules += "[firewall]\ntcp_midstream = yes\ntcp_mss = 1400\n"
        else:
            # Only without tcp_midstream, by which the release lets connections past such a rule.
            self.rules = UNWELCOME + self.rules
        self.packets = list(self._interleave(conversations))

    def frames(self, side: str, mappings: Mappings) -> list[Frame]:
        """What arrives on one side of a box that makes these mappings."""
        frames = []
        for time, packet in self.packets:
            if packet.side == side:
                data = packet.build(partial(self._public, mappings, time))
                frames.append(Frame(time, data[:packet.snap], len(data)))
        return frames

    def _public(self, mappings: Mappings, time: int, protocol: int, inside: Endpoint) -> Endpoint:
        if not self._nat or len(inside.address) == 16:
            return inside
        if inside.address == STATIC:
            return Endpoint(STATIC_PUBLIC, inside.port)
        if protocol in (TCP, UDP) and inside in FORWARDS:
            return FORWARDS[inside]
        return mappings.public(protocol, inside, time)

    def _interleave(self, conversations: int) -> Iterator[tuple[int, Packet]]:
        """Gives each packet a time of its own. Most share a millisecond, and so a burst."""
        kinds = ([self._connection] * 5 + [self._datagrams, self._fragments, self._errors] * 2
                 + [self._pings, self._strangers, self._oddities, self._portless, self._strays])
        pauses = set(self._random.sample(range(conversations), 6))
        time = 1_700_000_000 * SECOND
        active: list[Iterator[Packet]] = []
        while conversations or active:
            if conversations and len(active) < 24:
                conversations -= 1
                active.append(self._random.choice(kinds)())
                time += self._random.choice(PAUSES) if conversations in pauses else 0
            conversation = self._random.choice(active)
            for _ in range(self._random.choice((1, 1, 2, 5))):
                if (packet := next(conversation, None)) is None:
                    active.remove(conversation)
                    break
                time += 10 * MILLISECOND if self._chance(0.02) else 1000
                yield time, packet

    def _chance(self, probability: float) -> bool:
        return self._random.random() < probability

    def _path(self, protocol: int) -> Path:
        choice = self._random.choice
        service = choice((25, 445) + (53, 80, 443, 5000) * 6)
        host, remote = choice(HOSTS), choice(REMOTES)
        forward = choice(list(FORWARDS))
        kind, client, server = choice([("outbound", host, Endpoint(remote, service))] * 8 + [
            ("IPv6 outbound", choice(HOSTS_V6), Endpoint(choice(REMOTES_V6), service)),
            ("IPv6 outbound", choice(HOSTS_V6), Endpoint(choice(REMOTES_V6), service)),
            ("IPv6 inbound", choice(REMOTES_V6), Endpoint(SERVER_V6, service)),
            ("forward", remote, forward),
            ("hairpin to a forward", host, forward),
            ("hairpin to a static", host, Endpoint(STATIC, service)),
            ("from a static", STATIC, Endpoint(remote, service)),
            ("to a static", remote, Endpoint(STATIC, service)),
            ("exempt", host, Endpoint(EXEMPT, service))])
        source = Endpoint(client, next(self._ports))
        if kind == "outbound":
            if self._recent and self._chance(0.2):  # the same port on another host
                source = Endpoint(client, choice(self._recent).port)
            if self._recent and protocol != TCP and self._chance(0.2):  # one mapping, two flows
                source = choice(self._recent)
            self._recent = [*self._recent[-9:], source]
        tags = choice([b""] * 8 + [b"\x81\0\0\x14", b"\x88\xa8\0\5\x81\0\0\x14"])
        return Path(kind, protocol, source, server, tags)

    def _connection(self) -> Iterator[Packet]:
        """A TCP connection between two correct stacks, on a network that loses and repeats."""
        path = self._path(TCP)
        # Both are indexed by whether the client sends: the next number, and what it has received.
        sent = [self._random.choice((self._random.getrandbits(32), 2**32 - 900)) for _ in "sc"]
        received = [0, 0]
        options = b"\2\4\5\xb4" + (b"\1\3\3\7" if self._chance(0.7) else b"")

        def send(by_client: bool, label: str, flags: int, size: int = 0) -> Iterator[Packet]:
            packet = path.packet(by_client, f"TCP {label}", partial(
                tcp, flags=flags, sequence=sent[by_client], window=29200,
                ack=received[by_client] if flags & ACK else 0,
                options=options if flags & SYN else b"", data=bytes(size)))
            yield packet
            if not flags & RST and self._chance(0.1):  # it was lost beyond the box
                yield packet._replace(label=f"{packet.label} again")
            sent[by_client] += size + bool(flags & (SYN | FIN))
            received[not by_client] = sent[by_client]

        yield from send(True, "SYN", SYN)
        if self._chance(0.1):
            if self._chance(0.5):
                yield from send(False, "refusal", RST | ACK)
            return
        yield from send(False, "SYN-ACK", SYN | ACK)
        yield from send(True, "ACK", ACK)
        for _ in range(self._random.randrange(6)):
            sender = self._chance(0.5)
            flight = [packet for _ in range(self._random.randint(1, 4))
                      for packet in send(sender, "data", self._random.choice((ACK, ACK | PSH)),
                                         self._random.choice((1, 100, 1400)))]
            if self._chance(0.2):  # the first was lost before the box, and is sent again
                flight.append(flight.pop(0))
            yield from flight
            yield from send(not sender, "ACK", ACK)
        closer, ending = self._chance(0.5), self._random.random()
        if ending < 0.2:
            yield from send(closer, "reset", self._random.choice((RST, RST | ACK)))
        elif ending < 0.9:
            yield from send(closer, "FIN", FIN | ACK)
            if self._chance(0.3):
                yield from send(not closer, "data after a FIN", ACK, 500)
                yield from send(closer, "ACK", ACK)
            yield from send(not closer, "FIN", FIN | ACK)
            yield from send(closer, "last ACK", ACK)
            if self._chance(0.2):
                sent[:] = [number + 100_000 for number in sent]
                yield from send(True, "SYN after the close", SYN)
                yield from send(False, "SYN-ACK after the close", SYN | ACK)
                yield from send(True, "ACK", ACK)

    def _datagrams(self) -> Iterator[Packet]:
        path = self._path(UDP)
        for count in range(self._random.randint(1, 8)):
            data = self._random.randbytes(self._random.randrange(40))
            yield path.packet(count == 0 or self._chance(0.5), "UDP", partial(udp, data=data))

    def _pings(self) -> Iterator[Packet]:
        path = self._path(ICMP)
        for _ in range(self._random.randint(1, 3)):
            yield path.packet(True, "ping", partial(echo, request=True))
            yield path.packet(False, "ping reply", partial(echo, request=False))

    def _portless(self) -> Iterator[Packet]:
        path = self._path(GRE)
        for by_client in (True, False, True):
            yield path.packet(by_client, "GRE", lambda source, destination: ip(
                source.address, destination.address, GRE, bytes(12)))

    def _opening(self) -> tuple[Path, Builder, Builder]:
        """A path of any protocol with ports, its first packet, and the answer to that."""
        protocol = self._random.choice((TCP, UDP, ICMP))
        builders: dict[int, tuple[Builder, Builder]] = {
            TCP: (partial(tcp, flags=SYN, data=b"early"), partial(tcp, flags=SYN | ACK, ack=2)),
            UDP: (partial(udp, data=bytes(16)), partial(udp, data=bytes(16))),
            ICMP: (partial(echo, request=True), partial(echo, request=False))}
        return self._path(protocol), *builders[protocol]

    def _fragments(self) -> Iterator[Packet]:
        path = self._path(self._random.choice((UDP, UDP, ICMP)))
        for by_client in (True, False):
            whole: Builder = partial(udp, data=bytes(range(88)))
            if path.protocol == ICMP:
                whole = partial(echo, request=by_client, size=88)
            # Each host counts its own datagrams, so two hosts often use the same identifier.
            sender = (path.client if by_client else path.server).address
            self._identifiers[sender] += 1
            ident = self._identifiers[sender]
            pieces = [(0, 32), (32, 64), (64, 96)]
            how = self._random.choice(("in order", "in order", "shuffled", "shuffled", "repeated",
                                       "overlapping", "without the first"))
            if how == "shuffled":
                self._random.shuffle(pieces)
            elif how == "without the first":
                del pieces[0]
            elif how != "in order":
                pieces.insert(2, (32, 64) if how == "repeated" else (24, 40))
            for start, end in pieces:
                def piece(source: Endpoint, destination: Endpoint, whole: Builder = whole,
                          place: tuple[int, int, int] = (start, end, ident)) -> bytes:
                    return fragment_of(whole(source, destination), *place)
                yield path.packet(by_client, f"fragments {how}", piece)

    def _errors(self) -> Iterator[Packet]:
        """An ICMP error about either end's packet, from its receiver or a router on the way."""
        path, first, answer = self._opening()
        if self._chance(0.9):
            yield path.packet(True, "first packet", first)
            yield path.packet(False, "answer", answer)
        by_client, by_router = self._chance(0.4), self._chance(0.5)
        quoted, which = self._random.choice((8, 64)), self._random.randrange(4)

        def error(source: Endpoint, destination: Endpoint) -> bytes:
            cause = (answer if by_client else first)(destination, source)
            sender = source.address[:-1] + b"\xfe" if by_router else source.address
            if len(sender) == 4:
                kind, code = ((3, 3), (3, 4), (11, 0), (5, 1))[which]
                cause = cause[:20 + quoted]
            else:
                kind, code = ((1, 4), (2, 0), (3, 0), (4, 0))[which]
            return icmp(sender, destination.address, kind, code, struct.pack("!I", 1280) + cause)
        yield path.packet(by_client, "ICMP error", error)
        yield path.packet(True, "packet after an error", first)

    def _strangers(self) -> Iterator[Packet]:
        """Others send to a client's endpoint: the server from another port, and other hosts."""
        path, first, answer = self._opening()
        yield path.packet(True, "first packet", first)
        ipv4 = len(path.client.address) == 4
        others = [path.server.address, self._random.choice(REMOTES if ipv4 else REMOTES_V6),
                  self._random.choice(HOSTS if ipv4 else HOSTS_V6)]
        for other in others if path.kind.endswith("outbound") else []:
            stranger = Path("stranger's", path.protocol, Endpoint(other, next(self._ports)),
                            path.client, path.tags)
            yield stranger.packet(True, "first packet", first)
            yield stranger.packet(False, "answer", answer)

    def _oddities(self) -> Iterator[Packet]:
        path, first, answer = self._opening()
        for by_client, builder in ((True, first), (False, answer)):
            name = self._random.choice(list(ODDITIES))
            if name == "no UDP checksum" and path.protocol != UDP:
                name = "padded"

            def odd(source: Endpoint, destination: Endpoint, builder: Builder = builder,
                    name: str = name) -> bytes:
                return ODDITIES[name](builder(source, destination))
            yield path.packet(by_client, f"packet, {name}", odd)
            snap = self._random.choice((None, 30, 40, 58))
            yield path.packet(by_client, f"packet, captured to {snap}", builder)._replace(snap=snap)

    def _strays(self) -> Iterator[Packet]:
        """Frames that belong to no conversation."""
        host = Endpoint(self._random.choice(HOSTS), next(self._ports))
        remote = Endpoint(self._random.choice(REMOTES), 80)
        arp = struct.pack("!HHBBH6s4s6x4s", 1, 0x800, 6, 4, 1, MACS[6:], host.address, SERVER)
        frames = {
            "ARP": MACS + b"\x08\x06" + arp,
            "MPLS": MACS + b"\x88\x47" + bytes(46),
            "to a closed public port": ethernet(tcp(remote, NOWHERE, SYN)),
            "to an inside address": ethernet(udp(remote, host)),
            "between two remote hosts": ethernet(udp(remote, Endpoint(EXEMPT, 53))),
            "between two inside hosts": ethernet(udp(host, Endpoint(SERVER, 53))),
            "multicast": ethernet(udp(host, Endpoint(address("224.0.0.251"), 5353))),
            "to loopback": ethernet(udp(host, Endpoint(address("127.0.0.1"), 53))),
            "ACK without a SYN": ethernet(tcp(host, remote, ACK, 5, 5)),
            "reset without a SYN": ethernet(tcp(host, remote, RST)),
            "ping reply without a request": ethernet(echo(host, remote, request=False)),
            "five VLAN tags": ethernet(udp(host, remote), b"\x81\0\0\1" * 5)}
        for label, frame in self._random.sample(sorted(frames.items()), 4):
            def build(_: Public, frame: bytes = frame) -> bytes:
                return frame
            yield Packet(self._random.choice(("inside", "outside")), f"stray {label}", build)
