"""Runs a replay, and describes what came out in terms that leave out the box's free choices.

Two correct builds may pick different public endpoints from the pool, and different identifiers for
translated fragments. So each such value is taken out of its frame and replaced by a name:

- A public endpoint is named for the mapping that holds it, according to that run's event log.
- A fragment's source and identifier are named for the time at which the pair first came out.
- A checksum is replaced by the amount that it is wrong by, which translation must not change.

Two frames are the same if all their other bytes and all these names are.
"""

import csv
import json
import struct
import subprocess
from collections import defaultdict
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import NamedTuple, Optional, Sequence, Union

from packets import ICMP, MILLISECOND, TCP, UDP, Endpoint, Frame, address, ones_sum, read_pcap

POOL = [address(f"203.0.113.{host}") for host in (1, 2, 3)]
POOL_TEXT = "203.0.113.1-203.0.113.3"
NOWHERE = Endpoint(POOL[0], 999)  # below the ports that mappings get
SIDES = ("inside", "outside")


class Mapping(NamedTuple):
    start: int  # milliseconds
    protocol: int
    inside: Endpoint
    public: Endpoint


class Mappings:
    """The mappings that a run made, by the time."""

    def __init__(self, events: str = "") -> None:
        self._by_inside: dict[tuple[int, Endpoint], list[Mapping]] = defaultdict(list)
        self._by_public: dict[tuple[int, Endpoint], list[Mapping]] = defaultdict(list)
        for event in map(json.loads, events.splitlines()):
            if event["event"] != "mapping_start":
                continue
            mapping = Mapping(round(datetime.fromisoformat(event["time"]).timestamp() * 1000),
                              {"icmp": ICMP, "tcp": TCP, "udp": UDP}[event["protocol"]],
                              Endpoint(address(event["inside_address"]), event["inside_port"]),
                              Endpoint(address(event["external_address"]), event["external_port"]))
            self._by_inside[mapping.protocol, mapping.inside].append(mapping)
            self._by_public[mapping.protocol, mapping.public].append(mapping)

    @staticmethod
    def _latest(mappings: list[Mapping], time: int) -> Optional[Mapping]:
        return next((each for each in reversed(mappings) if each.start * MILLISECOND <= time), None)

    def holder(self, protocol: int, public: Endpoint, time: int) -> Optional[Mapping]:
        return self._latest(self._by_public[protocol, public], time)

    def public(self, protocol: int, inside: Endpoint, time: int) -> Endpoint:
        """Where a remote host would send. An old port that another mapping has taken is avoided,
        because that is chance, and would not happen in the other build."""
        mapping = self._latest(self._by_inside[protocol, inside], time)
        if mapping is None or self.holder(protocol, mapping.public, time) != mapping:
            return NOWHERE
        return mapping.public


@dataclass
class Output:
    """A frame that left the box, with its free choices zeroed and named."""
    side: str
    length: int
    data: bytearray
    names: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        return f"to the {self.side}: {self.data[12:110].hex()} ({'; '.join(self.names)})"


class Normaliser:
    """Makes Outputs of the frames that left by one side, which it must be given in order."""

    def __init__(self, side: str, mappings: Mappings) -> None:
        self._side = side
        self._mappings = mappings
        self._datagrams: dict[bytes, int] = {}

    def output(self, frame: Frame, now: int) -> Output:
        self._now = now
        self._output = Output(self._side, frame.length, bytearray(frame.data))
        at = 12
        while frame.data[at:at + 2] in (b"\x81\x00", b"\x88\xa8", b"\x91\x00"):
            at += 4
        if frame.data[at:at + 2] == b"\x08\x00" and len(frame.data) >= at + 22:
            self._packet(frame.data[at + 2:], at + 2, quoted=False)
        return self._output

    def _replace(self, name: str, *fields: tuple[int, int]) -> None:
        self._output.names.append(name)
        for at, size in fields:
            self._output.data[at:at + size] = bytes(size)

    def _packet(self, packet: bytes, at: int, quoted: bool) -> None:
        size, protocol = (packet[0] & 15) * 4, packet[9]
        length, fragment = struct.unpack_from("!HxxH", packet, 2)
        self._replace(f"IP checksum off by {ones_sum(packet[:size])}", (at + 10, 2))
        if fragment & 0x3FFF and not quoted and self._is_translated(packet[12:16]):
            datagram = packet[4:6] + packet[9:10] + packet[12:20]
            first = self._datagrams.setdefault(datagram, self._now)
            self._replace(f"datagram of {first}", (at + 4, 2))
            if fragment & 0x1FFF and packet[12:16] in POOL:
                self._replace("its source", (at + 12, 4))
        body = packet[size:length or None]
        if not fragment & 0x1FFF and len(body) >= 8:
            self._transport_checksum(packet, body, at + size, (length or len(packet)) - size)
            self._endpoints(packet, at, body, at + size)
            if protocol == ICMP and body[0] in (3, 11, 12) and len(body) >= 28 and not quoted:
                self._packet(body[8:], at + size + 8, quoted=True)
                # An error comes from the flow's public address, or the box's first.
                if packet[12:16] in POOL and packet[12:16] in (body[24:28], POOL[0]):
                    self._replace("from the box", (at + 12, 4))

    @staticmethod
    def _is_translated(source: bytes) -> bool:
        return source[:3] == POOL[0][:3]  # as forwards and statics are too

    def _transport_checksum(self, packet: bytes, body: bytes, at: int, length: int) -> None:
        protocol = packet[9]
        offset = {ICMP: 2, TCP: 16, UDP: 6}.get(protocol)
        if offset is None or len(body) < offset + 2 or (protocol == UDP and body[6:8] == b"\0\0"):
            return
        pseudo = 0 if protocol == ICMP else ones_sum(packet[12:20]) + protocol + length
        self._replace(f"checksum off by {(ones_sum(body) + pseudo) % 0xFFFF}", (at + offset, 2))

    def _endpoints(self, packet: bytes, at: int, body: bytes, body_at: int) -> None:
        """Names the source and the destination, each if it is a mapping's public endpoint."""
        protocol = packet[9]
        if protocol in (TCP, UDP):
            places = [(12, 0), (16, 2)]
        elif protocol == ICMP:  # the identifier is the requester's port
            places = {8: [(12, 4)], 13: [(12, 4)], 0: [(16, 4)], 14: [(16, 4)]}.get(body[0], [])
        else:
            places = []
        for host, port in places:
            public = Endpoint(packet[host:host + 4], int.from_bytes(body[port:port + 2], "big"))
            if mapping := self._mappings.holder(protocol, public, self._now):
                self._replace(f"mapping of {mapping.inside} since {mapping.start}",
                              (at + host, 4), (body_at + port, 2))


class Replay:
    """The files that one run of `cuckoowall replay` left."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.mappings = Mappings((folder / "events.jsonl").read_text())

    def verdicts(self) -> list[str]:
        """For each frame: its reason or else its verdict, and the rule that decided it."""
        with (self.folder / "verdicts.csv").open(newline="") as file:
            return [(row["reason"] or row["verdict"]) + (row["rule"] and f" by {row['rule']}")
                    for row in csv.DictReader(file)]

    def outputs(self, clock: dict[int, int]) -> dict[int, list[Output]]:
        """What came out, by timestamp. `clock` gives the box's time for each timestamp."""
        outputs = defaultdict(list)
        for side in SIDES:
            normaliser = Normaliser(side, self.mappings)
            for frame in read_pcap(self.folder / f"to-{side}.pcap"):
                outputs[frame.time].append(normaliser.output(frame, clock[frame.time]))
        return outputs


def replay(binary: Path, arguments: Sequence[Union[str, Path]], folder: Path) -> Replay:
    command = [str(binary), "replay", *map(str, arguments), "-o", str(folder)]
    result = subprocess.run(command, capture_output=True, text=True, timeout=600)
    if result.returncode != 0:
        raise RuntimeError(f"{' '.join(command)} ended with status {result.returncode}: "
                           f"{result.stderr.strip()}")
    return Replay(folder)
