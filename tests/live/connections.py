"""TCP connections between Linux hosts, with both ends in the test's hands."""

import concurrent.futures
import contextlib
import random
import select
import socket
import struct
from dataclasses import dataclass

from hosts import PATIENCE


def _family(endpoint):
    return socket.AF_INET6 if ":" in endpoint[0] else socket.AF_INET


@dataclass
class Options:
    """What one end has agreed to. The scales are None without window scaling."""

    timestamps: bool
    sack: bool
    own_scale: int | None
    peer_scale: int | None
    mss: int  # that it sends with, counting the room that timestamps take


def options_of(end):
    """From struct tcp_info, in linux/tcp.h."""
    info = end.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 20)
    flags, scales, mss = struct.unpack("5xBB9xI", info)
    timestamps, sack, scaling = (bool(flags & bit) for bit in (1, 2, 4))
    return Options(timestamps, sack, scales >> 4 if scaling else None,
                   scales & 15 if scaling else None, mss + 12 * timestamps)


def transfer(sender, receiver, size):
    """Sends seeded data, and checks that exactly that arrives."""
    data = random.Random(size).randbytes(size)
    with concurrent.futures.ThreadPoolExecutor(1) as pool, receiver.makefile("rb", 0) as stream:
        sending = pool.submit(sender.sendall, data)
        received = bytearray()
        while len(received) < size:
            part = stream.read(size - len(received))
            assert part, "the connection was closed"
            received += part
        sending.result()
    intact = received == data  # so that pytest does not print megabytes
    assert intact


class Connection(contextlib.ExitStack):
    def __init__(self, client, server):
        super().__init__()
        self.client, self.server = self.enter_context(client), self.enter_context(server)
        server.settimeout(PATIENCE)

    def exchange(self, size=100):
        """The server speaks first."""
        transfer(self.server, self.client, size)
        transfer(self.client, self.server, size + 1)

    def is_silent(self):
        """Whether nothing has arrived at either end, not even a reset."""
        return select.select([self.client, self.server], [], [], 0)[0] == []


class Service:
    """A listener at `endpoint` on the host `callee`, which the host `caller` dials as `dialled`."""

    def __init__(self, caller, callee, endpoint, dialled=None):
        self.caller, self.callee = caller, callee
        self.dialled = dialled or endpoint
        self.listener = callee.cleanup.enter_context(callee.socket(family=_family(endpoint)))
        self.listener.bind(endpoint)
        self.listener.listen()

    def new_client(self):
        return self.caller.cleanup.enter_context(self.caller.socket(family=_family(self.dialled)))

    def dial(self):
        client = self.new_client()
        client.connect(self.dialled)
        return client

    def accept(self, client):
        return self.callee.cleanup.enter_context(Connection(client, self.listener.accept()[0]))

    def connect(self):
        return self.accept(self.dial())
