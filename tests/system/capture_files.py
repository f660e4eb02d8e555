"""Frames and capture files, made and read without the product's help."""

import socket
import struct
from dataclasses import dataclass, field

SYN, RST, ACK = 0x02, 0x04, 0x10
SECOND = 10**9
START = 1_700_000_000 * SECOND
ETHERNET = bytes.fromhex("0200000000bb 0200000000aa 0800")


@dataclass
class Frame:
    data: bytes
    time: int = START  # nanoseconds
    length: int = field(default=-1)  # on the wire

    def __post_init__(self):
        self.length = max(self.length, len(self.data))

    @property
    def source(self):
        return socket.inet_ntoa(self.data[26:30]), int.from_bytes(self.data[34:36], "big")


def checksum(data):
    total = int.from_bytes(data + bytes(len(data) % 2), "big") % 0xFFFF
    return (0xFFFF - total).to_bytes(2, "big")


def ipv4(source, destination, protocol, payload, fragment=0, ident=1):
    length = 20 + len(payload)
    header = struct.pack("!BxHHHBB", 0x45, length if length < 65536 else 0, ident, fragment, 64,
                         protocol)
    addresses = socket.inet_aton(source) + socket.inet_aton(destination)
    return ETHERNET + header + checksum(header + addresses) + addresses + payload


def ipv6(source, destination, protocol, payload):
    length = len(payload) if len(payload) < 65536 else 0
    header = struct.pack("!IHBB", 6 << 28, length, protocol, 64)
    addresses = b"".join(socket.inet_pton(socket.AF_INET6, end) for end in (source, destination))
    return ETHERNET[:12] + b"\x86\xdd" + header + addresses + payload


def _transport(source, destination, protocol, before, after):
    """A packet whose transport checksum lies between `before` and `after`."""
    start = struct.pack("!HH", source[1], destination[1]) + before
    pseudo = socket.inet_aton(source[0]) + socket.inet_aton(destination[0])
    pseudo += struct.pack("!HI", protocol, len(start) + 2 + len(after))
    segment = start + checksum(pseudo + start + after) + after
    return ipv4(source[0], destination[0], protocol, segment)


def udp(source, destination, payload=b"data"):
    return _transport(source, destination, 17, struct.pack("!H", 8 + len(payload)), payload)


def tcp(source, destination, flags, payload=b"", sequence=1000, acknowledgement=0):
    header = struct.pack("!IIBBH", sequence, acknowledgement, 5 << 4, flags, 65535)
    return _transport(source, destination, 6, header, bytes(2) + payload)


def icmp(source, destination, kind, code, rest):
    start = bytes([kind, code])
    return ipv4(source, destination, 1, start + checksum(start + rest) + rest)


def fragments(frame, ident=7):
    """A UDP frame as a first and a last fragment."""
    source, destination = socket.inet_ntoa(frame[26:30]), socket.inet_ntoa(frame[30:34])
    return (ipv4(source, destination, 17, frame[34:50], 0x2000, ident),
            ipv4(source, destination, 17, frame[50:], 16 // 8, ident))


def record(frame):
    frame = frame if isinstance(frame, Frame) else Frame(frame)
    header = struct.pack("<IIII", *divmod(frame.time, SECOND), len(frame.data), frame.length)
    return header + frame.data


def pcap(frames=(), link=1):
    header = struct.pack("<IHHIIII", 0xA1B23C4D, 2, 4, 0, 0, 262144, link)
    return header + b"".join(map(record, frames))


def read_pcap(path):
    """Little-endian files only."""
    raw, at, frames = path.read_bytes(), 24, []
    unit = {0xA1B23C4D: 1, 0xA1B2C3D4: 1000}[struct.unpack_from("<I", raw)[0]]
    while at < len(raw):
        seconds, fraction, size, length = struct.unpack_from("<IIII", raw, at)
        at += 16 + size
        frames.append(Frame(raw[at - size:at], seconds * SECOND + fraction * unit, length))
    assert at == len(raw)
    return frames
