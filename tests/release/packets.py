"""Builds IP packets of both versions, and reads and writes them as pcap files."""

import ipaddress
import struct
from functools import lru_cache
from pathlib import Path
from typing import Iterable, NamedTuple

ICMP, TCP, UDP, GRE, ICMPV6 = 1, 6, 17, 47, 58
FIN, SYN, RST, PSH, ACK = 0x01, 0x02, 0x04, 0x08, 0x10
MILLISECOND, SECOND = 10**6, 10**9
MACS = bytes.fromhex("0200000000bb 0200000000aa")


class Endpoint(NamedTuple):
    address: bytes  # 4 or 16 of them
    port: int = 0

    def __str__(self) -> str:
        return f"{ipaddress.ip_address(self.address)} port {self.port}"


class Frame(NamedTuple):
    time: int  # nanoseconds
    data: bytes
    length: int  # on the wire


@lru_cache(maxsize=None)
def address(text: str) -> bytes:
    return ipaddress.ip_address(text).packed


def ones_sum(data: bytes) -> int:
    """The Internet checksum's sum. It is 0 over bytes whose checksum is right."""
    return int.from_bytes(data + bytes(len(data) % 2), "big") % 0xFFFF


def checksum(data: bytes) -> bytes:
    return (0xFFFF - ones_sum(data)).to_bytes(2, "big")


def patched(data: bytes, at: int, new: bytes) -> bytes:
    return data[:at] + new + data[at + len(new):]


def ip(source: bytes, destination: bytes, protocol: int, payload: bytes, *, ident: int = 1,
       fragment: int = 0, hops: int = 64, options: bytes = b"") -> bytes:
    """`options` are IPv4's, or the contents of an IPv6 destination options header."""
    if len(source) == 16:
        if options:
            payload, protocol = bytes([protocol, len(options) // 8]) + options + payload, 60
        start = struct.pack("!IHBB", 6 << 28, len(payload), protocol, hops)
        return start + source + destination + payload
    size = 20 + len(options)
    header = struct.pack("!BxHHHBBxx", 0x40 | size // 4, size + len(payload), ident, fragment, hops,
                         protocol) + source + destination + options
    return patched(header, 10, checksum(header)) + payload


def _with_checksum(source: bytes, destination: bytes, protocol: int, body: bytes, at: int) -> bytes:
    pseudo = source + destination + struct.pack("!HH", protocol, len(body))
    summed = body if protocol == ICMP else pseudo + body
    return ip(source, destination, protocol, patched(body, at, checksum(summed)))


def udp(source: Endpoint, destination: Endpoint, data: bytes = b"data") -> bytes:
    header = struct.pack("!HHHxx", source.port, destination.port, 8 + len(data))
    return _with_checksum(source.address, destination.address, UDP, header + data, 6)


def tcp(source: Endpoint, destination: Endpoint, flags: int, sequence: int = 1, ack: int = 0,
        window: int = 65535, options: bytes = b"", data: bytes = b"") -> bytes:
    header = struct.pack("!HHIIBBH4x", source.port, destination.port, sequence % 2**32, ack % 2**32,
                         (5 + len(options) // 4) << 4, flags, window)
    return _with_checksum(source.address, destination.address, TCP, header + options + data, 16)


def icmp(source: bytes, destination: bytes, kind: int, code: int, rest: bytes) -> bytes:
    protocol = ICMP if len(source) == 4 else ICMPV6
    return _with_checksum(source, destination, protocol, bytes([kind, code, 0, 0]) + rest, 2)


def split(packet: bytes) -> tuple[bytes, bytes, int, bytes]:
    """The source, destination, protocol and payload of a packet without options."""
    if packet[0] >> 4 == 4:
        return packet[12:16], packet[16:20], packet[9], packet[20:]
    return packet[8:24], packet[24:40], packet[6], packet[40:]


def fragment_of(packet: bytes, start: int, end: int, ident: int) -> bytes:
    """The fragment that has those bytes of the payload."""
    source, destination, protocol, payload = split(packet)
    more = end < len(payload)
    if len(source) == 4:
        return ip(source, destination, protocol, payload[start:end], ident=ident,
                  fragment=more << 13 | start // 8)
    header = struct.pack("!BxHI", protocol, start | more, ident)
    return ip(source, destination, 44, header + payload[start:end])


def ethernet(packet: bytes, tags: bytes = b"") -> bytes:
    return MACS + tags + (b"\x86\xdd" if packet[0] >> 4 == 6 else b"\x08\x00") + packet


def write_pcap(path: Path, frames: Iterable[Frame]) -> None:
    with path.open("wb") as file:
        file.write(struct.pack("<IHHIIII", 0xA1B23C4D, 2, 4, 0, 0, 262144, 1))
        for time, data, length in frames:
            file.write(struct.pack("<IIII", *divmod(time, SECOND), len(data), length) + data)


def read_pcap(path: Path) -> list[Frame]:
    """Reads a file as replay writes it: little-endian, in nanoseconds."""
    raw, at, frames = path.read_bytes(), 24, []
    while at < len(raw):
        seconds, nanoseconds, size, length = struct.unpack_from("<IIII", raw, at)
        at += 16 + size
        frames.append(Frame(seconds * SECOND + nanoseconds, raw[at - size:at], length))
    return frames
