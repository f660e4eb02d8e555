"""Seeded TCP dialogues between two simulated hosts, through a firewall that the caller supplies.

    client -- bad link -- firewall -- bad link -- server

The hosts follow RFC 9293 and RFC 5961. The links lose, reorder, repeat and delay segments, and a
forger who can see the hosts' numbers adds some more. Since the hosts are simulated, it is known for
each segment what its receiver would do with it.
"""

import copy
import random
from dataclasses import dataclass, replace
from itertools import permutations
from typing import Optional

from packets import ACK, FIN, RST, SYN


def ahead(number, other):
    """How far one sequence number is past another, across the wrap."""
    return (number - other + 2**31) % 2**32 - 2**31


@dataclass(frozen=True)
class Segment:
    label: str
    connection: Optional[tuple]  # the client's and the server's first number. None if it is forged
    outbound: bool  # from the client
    flags: int
    sequence: int
    ack: int = 0
    window: int = 0
    size: int = 0
    scale: Optional[int] = None  # a SYN's offer

    @property
    def forged(self):
        return self.connection is None

    @property
    def end(self):
        return self.sequence + self.size + bool(self.flags & (SYN | FIN))


class Stack:
    """One host's end of the connection. What it sends collects in `outbox`."""

    def __init__(self, chance, is_client):
        self.chance, self.is_client = chance, is_client
        self.outbox = []
        self.listens = not is_client
        self.next = chance.choice((chance.getrandbits(32), 2**32 - 3000))
        self.state = "closed"  # or syn-sent, syn-received, open, time-wait

    def _begin(self, state):
        """A new connection's first number is usually, but not always, past the last one's."""
        self.state = state
        self.unacknowledged = self.next + self.chance.choice(
            (self.chance.randrange(70_000, 2**24), self.chance.getrandbits(32)))
        self.first, self.peer_first = self.unacknowledged, None
        self.next = self.first + 1
        self.buffer = self.chance.choice((2800, 8192, 29200, 65535, 400_000))
        self.scale = self.chance.choice((None, 0, 3, 7, 7))
        self.expected = self.room_end = self.may_send_to = self.peer_scale = 0
        self.early = ()  # segments beyond a gap
        self.fin_sent = self.fin_received = False

    def _synchronise(self, syn):
        if self.scale is None or syn.scale is None:
            self.scale = None
        else:
            self.peer_scale = syn.scale
        self.buffer = min(self.buffer, 65535 << (self.scale or 0))
        self.peer_first, self.expected = syn.sequence, syn.end
        self.room_end = self.expected + self.buffer
        self.may_send_to = self.next + syn.window

    @property
    def connection(self):
        return (self.first, self.peer_first)[::1 if self.is_client else -1]

    @property
    def window(self):
        return max(0, ahead(self.room_end, self.expected))

    def _send(self, label, flags=ACK, sequence=None, size=0):
        window = min(self.buffer, 65535) if flags & SYN else self.window >> (self.scale or 0)
        self.outbox.append(Segment(
            label, self.connection, self.is_client, flags,
            self.next if sequence is None else sequence,
            self.expected if flags & ACK else 0, window, size, self.scale if flags & SYN else None))

    def _refuse(self, segment):
        numbers = (RST, segment.ack) if segment.flags & ACK else (RST | ACK, 0, segment.end)
        self.outbox.append(Segment("refusal", segment.connection, self.is_client, *numbers))
        return "refused"

    # What the application and the timers do.

    def connect(self):
        if self.state in ("closed", "time-wait"):
            self._begin("syn-sent")
            self._send("SYN", SYN, self.unacknowledged)

    def write(self, overrun=0):
        """Sends what the window has room for. Some real servers send a little more."""
        if self.state != "open" or self.fin_sent:
            return
        most = self.chance.choice((1, 100, 1400, 1400, 8000))
        for _ in range(self.chance.choice((1, 2, 6, 12))):
            room = ahead(self.may_send_to, self.next)
            if (size := min(most, room + overrun)) > 0:
                self._send("data" if size <= room else "overrun", size=size)
                self.next += size

    def overrun(self):
        self.write(overrun=2000)

    def read(self):
        if self.state == "open":
            self.room_end = self.expected + self.buffer
            self._send("window update")

    def retransmit(self):
        if self.state in ("syn-sent", "syn-received"):
            flags = SYN if self.state == "syn-sent" else SYN | ACK
            self._send("SYN" if flags == SYN else "SYN-ACK", flags, self.unacknowledged)
        elif self.state == "open" and (owed := ahead(self.next, self.unacknowledged)) > 0:
            size = min(owed - self.fin_sent, 1400)
            with_fin = self.fin_sent and size == owed - 1
            self._send("retransmission", ACK | FIN * with_fin, self.unacknowledged, size)

    def probe(self):
        """Linux probes with an old number and no data. BSD sends a byte into a closed window."""
        if self.state != "open":
            return
        if self.next == self.unacknowledged == self.may_send_to and not self.fin_sent:
            self._send("zero-window probe", size=1)
            self.next += 1
        else:
            self._send("keep-alive", ACK, self.unacknowledged - 1, self.chance.randrange(2))

    def close(self):
        if self.state == "open" and not self.fin_sent and ahead(self.may_send_to, self.next) >= 0:
            self._send("FIN", FIN | ACK)
            self.next += 1
            self.fin_sent = True

    def abort(self):
        if self.state in ("syn-received", "open"):
            self._send("abort", self.chance.choice((RST, RST | ACK)))
        self.state = "closed"

    def reboot(self):
        self.state = "closed"

    # What arrives. Each returns "used", "refused", "answered" (with an ACK alone) or "ignored".

    def would(self, segment):
        twin = copy.copy(self)
        twin.outbox, twin.chance = [], _SPARE_CHANCE
        return twin.receive(segment)

    def receive(self, segment):
        if (self.state == "time-wait" and self.listens and segment.flags == SYN
                and ahead(segment.sequence, self.expected) > 0):
            self.state = "closed"  # RFC 1122 section 4.2.2.13
        if self.state == "closed":
            return self._receive_closed(segment)
        if self.state == "syn-sent":
            return self._receive_connecting(segment)
        if segment.flags & RST:
            return self._receive_reset(segment)
        return self._receive_synchronised(segment)

    def _receive_closed(self, segment):
        if segment.flags & RST:
            return "ignored"
        if segment.flags != SYN or not self.listens:
            return self._refuse(segment)
        self._begin("syn-received")
        self._synchronise(segment)
        self.retransmit()
        return "used"

    def _receive_connecting(self, segment):
        if segment.flags & ACK and ahead(segment.ack, self.next) != 0:
            return "ignored" if segment.flags & RST else self._refuse(segment)
        if segment.flags == RST | ACK:
            self.state = "closed"
        elif segment.flags == SYN | ACK:
            self._synchronise(segment)
            self.state, self.unacknowledged = "open", self.next
            self._send("ACK")
        elif segment.flags == SYN:
            self._synchronise(segment)
            self.state = "syn-received"
            self.retransmit()
        else:
            return "ignored"
        return "used"

    def _receive_reset(self, segment):
        offset = ahead(segment.sequence, self.expected)
        if offset == 0 or (offset == -1 and self.fin_received):  # the second as Linux does
            self.state = "closed"
            return "used"
        return self._challenge() if 0 < offset < self.window else "ignored"

    def _challenge(self):
        self._send("challenge ACK")
        return "answered"

    def _receive_synchronised(self, segment):
        start, end = ahead(segment.sequence, self.expected), ahead(segment.end, self.expected)
        if self.state == "syn-received" and segment.flags & SYN and end == 0:
            if not segment.flags & ACK:
                self.retransmit()
                return "used"
        elif segment.flags & SYN or start > self.window or end < 0 or (start < 0 and end == 0):
            return self._challenge()
        if self.state == "syn-received":
            if ahead(segment.ack, self.next) != 0:
                return self._refuse(segment)
            self.state = "open"
        if ahead(segment.ack, self.next) > 0:
            return self._challenge()
        if (acknowledged := ahead(segment.ack, self.unacknowledged)) >= 0:
            self.unacknowledged += acknowledged
            shift = 0 if segment.flags & SYN else self.peer_scale
            self.may_send_to = self.unacknowledged + (segment.window << shift)
        if end > start and not segment.flags & SYN:
            self._take_data(segment)
        if self.fin_sent and self.fin_received and self.unacknowledged == self.next:
            self.state = "time-wait" if self.closed_first else "closed"
        return "used"

    def _take_data(self, segment):
        self.early = sorted((*self.early, segment), key=lambda s: ahead(s.sequence, self.expected))
        while self.early and ahead(self.early[0].sequence, self.expected) <= 0:
            first = self.early.pop(0)
            new = ahead(first.sequence + first.size, self.expected)
            if new >= 0 and not self.fin_received:
                self.fin_received = bool(first.flags & FIN) and new <= self.window
                self.expected += min(new, self.window) + self.fin_received
                self.closed_first = self.fin_sent
        self._send("ACK")


_SPARE_CHANCE = random.Random(0)  # so that asking what a host would do leaves the dialogue alone


@dataclass(frozen=True)
class Crossing:
    """A segment at the firewall."""
    segment: Segment
    passed: bool
    tracked: str  # the firewall's own state for the connection, afterwards
    receiver: str  # its state
    effect: str  # what it would do with the segment
    live: bool  # both hosts have the segment's connection open, and may have data to deliver

    def __str__(self):
        segment = self.segment
        flags = "".join(name for name, bit in zip("SFR.", (SYN, FIN, RST, ACK))
                        if segment.flags & bit)
        return (f"{'out' if segment.outbound else 'in ':3} [{flags}] seq {segment.sequence % 2**32}"
                f"+{segment.size} ack {segment.ack % 2**32} win {segment.window}"
                f"{'' if segment.scale is None else f' scale {segment.scale}'}: {segment.label}, "
                f"{self.effect} in {self.receiver}; {'passed' if self.passed else 'dropped'}, "
                f"{self.tracked}")


class Dialogue:
    """`firewall` takes a segment, and returns whether it passes and the state that it leaves."""

    ACTIONS = {Stack.write: 20, Stack.read: 8, Stack.retransmit: 12, Stack.probe: 4,
               Stack.overrun: 3, Stack.close: 2, Stack.abort: 0.4, Stack.reboot: 0.3}

    def __init__(self, seed, firewall):
        self.chance = chance = random.Random(seed)
        self.firewall = firewall
        self.client, self.server = Stack(chance, True), Stack(chance, False)
        self.trouble = chance.choice((0, 0.02, 0.1))  # how often a link does each wrong thing
        self.forgery = chance.choice((0, 0, 0.1))
        self.in_flight = []  # segments, each with whether it is past the firewall
        self.delayed = []
        self.crossings = []
        self.server.listens = chance.random() < 0.97
        self.client.connect()
        if chance.random() < 0.05:
            self.server.connect()  # a simultaneous open
        for _ in range(chance.randrange(5, 80)):
            self._step()

    def _step(self):
        chance = self.chance
        for stack in (self.client, self.server):
            self._collect(stack)
        for _ in range(chance.choice((1, 4, 100, 100))):
            if self.in_flight:
                self._move_one()
        if self.delayed and chance.random() < 0.1:
            self._cross(self.delayed.pop(chance.randrange(len(self.delayed))))
        if chance.random() < self.forgery:
            self._forge()
        if self.client.state in ("closed", "time-wait") and chance.random() < 0.3:
            self.client.connect()  # from the same port
        action, = chance.choices(list(self.ACTIONS), list(self.ACTIONS.values()))
        action(chance.choice((self.client, self.server)))

    def _collect(self, stack):
        self.in_flight += [(segment, False) for segment in stack.outbox]
        stack.outbox.clear()

    def _goes_wrong(self):
        return self.chance.random() < self.trouble

    def _receiver(self, segment):
        return self.server if segment.outbound else self.client

    def _move_one(self):
        at = self.chance.randrange(min(4, len(self.in_flight))) if self._goes_wrong() else 0
        segment, crossed = self.in_flight.pop(at)
        if self._goes_wrong():
            return
        if crossed:
            self._receiver(segment).receive(segment)
            self._collect(self._receiver(segment))
            return
        if self._goes_wrong():
            self.delayed.append(replace(segment, label=f"late copy of {segment.label}"))
        self._cross(segment)

    def _cross(self, segment):
        receiver = self._receiver(segment)
        passed, tracked = self.firewall(segment)
        live = all(stack.state == "open" and stack.connection == segment.connection
                   for stack in (self.client, self.server))
        live = live and not all(stack.fin_sent and ahead(stack.next, peer.expected) <= 1
                                for stack, peer in permutations((self.client, self.server)))
        self.crossings.append(
            Crossing(segment, passed, tracked, receiver.state, receiver.would(segment), live))
        if passed:
            self.in_flight.append((segment, True))

    def _forge(self):
        """A segment with the right ports and wrong numbers, for either host."""
        chance = self.chance
        victim = chance.choice((self.client, self.server))
        if victim.state not in ("syn-received", "open"):
            return
        expected, ack, far = victim.expected, victim.unacknowledged, chance.randrange(2**21, 2**30)
        label, flags, sequence, ack, size = chance.choice((
            ("stale reset", RST, expected - chance.choice((1, 100, 2000)), 0, 0),
            ("inexact reset", RST, expected + 1 + chance.randrange(victim.window + 1), 0, 0),
            ("far reset", RST, expected + chance.choice((far, -far)), 0, 0),
            ("stray SYN", SYN, expected + chance.choice((100, far, -far)), 0, 0),
            ("stray SYN-ACK", SYN | ACK, expected + far, ack + far, 0),
            ("data far ahead", ACK, expected + far, ack, 100),
            ("data far behind", ACK, expected - far, ack, 100),
            ("FIN far ahead", FIN | ACK, expected + far, ack, 0),
            ("ACK of unsent data", ACK, expected, ack + far, 0)))
        self._cross(Segment(label, None, victim is self.server, flags, sequence, ack, 1000, size))
