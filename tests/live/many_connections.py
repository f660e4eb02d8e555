"""Traffic that a takeover must not lose: many TCP connections, and a steady UDP stream.

Both are context managers. The connections' far ends are in a process of their own, which runs this
file, since one process may not be allowed two descriptors for each. The near ends may take
descriptors past 1,023, which select.select() cannot wait for.
"""

import concurrent.futures
import contextlib
import itertools
import os
import random
import resource
import select
import socket
import struct
import subprocess
import sys
import threading
import time

from hosts import PATIENCE, wait_for
from sites import _family

_AT_ONCE = 100  # more would overflow the devices' queues, and the test would wait for TCP's timers
_NUMBER = struct.Struct("I")
_GREETING = b"the callee speaks first"
_WELCOME_SIZE = 64


class _Repeating(contextlib.ExitStack):
    """Calls `_step` on a thread of its own, with a pause in seconds after each call."""

    def _repeat(self, pause):
        finished = threading.Event()

        def repeat():
            while not finished.wait(pause):
                self._step()

        self._thread = self.enter_context(concurrent.futures.ThreadPoolExecutor(1)).submit(repeat)
        self.callback(finished.set)

    def _await(self, condition, what):
        """Also passes on what `_step` has raised."""
        wait_for(lambda: self._thread.result() if self._thread.done() else condition(), what)


def _allow_many_files():
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


def _prepare(end):
    end.settimeout(PATIENCE)
    end.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)


def _serve(endpoint):
    """Tells each caller a number for its connection and its public endpoint, and then echoes.

    A number on standard input makes it greet that caller. It ends when the input does.
    """
    _allow_many_files()
    listener = socket.create_server(endpoint, family=_family(endpoint[0]), backlog=2 * _AT_ONCE)
    ends, poll = {}, select.epoll()
    for source in listener, sys.stdin:
        poll.register(source, select.EPOLLIN)
    print("listening", flush=True)
    while True:
        for number, _ in poll.poll():
            try:
                if number == listener.fileno():
                    end, (address, port, *_) = listener.accept()
                    number = end.fileno()
                    ends[number] = end
                    _prepare(end)
                    poll.register(end, select.EPOLLIN)
                    end.sendall(f"{number} {address} {port}".encode().ljust(_WELCOME_SIZE))
                elif number == sys.stdin.fileno():
                    if not (order := os.read(number, _NUMBER.size)):
                        return
                    [number] = _NUMBER.unpack(order)
                    ends[number].sendall(_GREETING)
                elif data := ends[number].recv(65536):
                    ends[number].sendall(data)
                else:
                    raise ConnectionError("it was closed")
            except OSError as error:
                print(f"the callee lost connection {number}: {error}", file=sys.stderr)
                with contextlib.suppress(FileNotFoundError):
                    poll.unregister(number)


class Echo:
    """One connection. `inside` is the caller's endpoint, and `public` is what the callee sees."""

    def __init__(self, end, orders):
        self._end, self._orders = end, orders
        self.inside, self.public, self._number = end.getsockname()[:2], None, None

    def __repr__(self):
        return f"connection {self._number}, {self.inside} as {self.public}"

    def exchange(self, size):
        """Has seeded data echoed, and yields the socket whenever it must wait for it.

        Half of the time the callee speaks first.
        """
        if self.public is None:
            number, address, port = (yield from self._receive(_WELCOME_SIZE)).decode().split()
            self._number, self.public = int(number), (address, int(port))
            self._random = random.Random(self._number)
        if self._random.getrandbits(1):
            self._orders.write(_NUMBER.pack(self._number))
            yield from self._expect(_GREETING)
        data = self._random.randbytes(size)
        self._end.sendall(data)
        yield from self._expect(data)

    def _receive(self, size):
        received = b""
        while len(received) < size:
            yield self._end
            if not (part := self._end.recv(size - len(received))):
                raise ConnectionError("it was closed")
            received += part
        return received

    def _expect(self, data):
        if (yield from self._receive(len(data))) != data:
            raise ConnectionError("its data has changed")


def _exchange_on(connections, size):
    waiting, queue = {}, iter(connections)

    def advance(connection, steps):
        try:
            end = next(steps, None)
        except OSError as error:
            raise AssertionError(f"lost {connection}: {error}") from error
        if end:
            waiting[end.fileno()] = connection, steps
            poll.register(end, select.EPOLLIN)

    with select.epoll() as poll:
        while True:
            for connection in itertools.islice(queue, _AT_ONCE - len(waiting)):
                advance(connection, connection.exchange(size))
            if not waiting:
                return
            events = poll.poll(PATIENCE)
            assert events, f"{len(waiting)} are silent: {[one for one, _ in waiting.values()]}"
            for descriptor, _ in events:
                poll.unregister(descriptor)
                advance(*waiting.pop(descriptor))


class ManyConnections(_Repeating):
    """TCP connections to `endpoint` on the host `callee`, which callers dial as `dialled`.

    A busy connection exchanges 4 kB each way, again and again. An idle one is silent except in
    `open` and `check`.
    """

    def __init__(self, callee, endpoint, dialled=None):
        super().__init__()
        _allow_many_files()
        self.idle, self.busy = [], []
        self._dialled, self._rounds = dialled or endpoint, 0
        self._sockets = self.enter_context(contextlib.ExitStack())
        with callee.entered():
            self._server = self.enter_context(subprocess.Popen(
                [sys.executable, "-B", __file__, endpoint[0], str(endpoint[1])],
                stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0))
        assert self._server.stdout.readline() == b"listening\n"
        self._repeat(pause=0.05)

    def __iter__(self):
        return iter(self.idle + self.busy)

    def __len__(self):
        return len(self.idle) + len(self.busy)

    def open(self, caller, sources, idle=0, busy=0):
        """Opens connections from the host `caller`, whose addresses `sources` take turns.

        Returns them, once each has carried data both ways.
        """
        turns, opened = itertools.cycle(sources), []
        while left := idle + busy - len(opened):
            with caller.entered():
                some = [self._dial(next(turns)) for _ in range(min(left, _AT_ONCE))]
            _exchange_on(some, 64)
            opened += some
        self.idle, self.busy = self.idle + opened[:idle], self.busy + opened[idle:]
        return opened

    def check(self):
        """Asserts that every connection still carries data both ways, intact."""
        rounds = self._rounds
        _exchange_on(self.idle, 64)
        self._await(lambda: self._rounds >= rounds + 2, "the busy connections")

    def _step(self):
        _exchange_on(self.busy, 4096)
        self._rounds += 1

    def _dial(self, source):
        end = self._sockets.enter_context(socket.socket(_family(source)))
        end.bind((source, 0))
        end.setblocking(False)
        end.connect_ex(self._dialled)
        _prepare(end)
        return Echo(end, self._server.stdin)


class SteadyStream(_Repeating):
    """One UDP flow from `source` on the host `caller` to `endpoint` on the host `callee`.

    Each end sends a datagram every 5 ms, whether or not it hears the other. The callee sends to the
    public endpoint that it saw first, so the stream never recovers if the mapping is lost.
    """

    def __init__(self, caller, source, callee, endpoint):
        super().__init__()
        client, server = self._ends = [
            self.enter_context(host.socket(socket.SOCK_DGRAM, _family(address)))
            for host, address in ((caller, source), (callee, endpoint[0]))]
        client.bind((source, 0))
        server.bind(endpoint)

        def first_datagram():
            client.sendto(struct.pack("d", 0), endpoint)
            with contextlib.suppress(TimeoutError):
                return server.recvfrom(8)[1]

        server.settimeout(0.1)
        self.public = wait_for(first_datagram, "the stream to start")
        for end, other in (client, endpoint), (server, self.public):
            end.setblocking(False)
            end.connect(other)
        self._arrivals = {end: [time.monotonic()] for end in self._ends}
        self._repeat(pause=0.005)
        self.gap()

    def gap(self):
        """Waits until the stream flows both ways, and returns its longest gap since the last call.

        A gap is the time, in seconds, between the sending of two datagrams that arrived in turn.
        """
        now, longest = time.monotonic(), 0
        for times in self._arrivals.values():
            self._await(lambda: times[-1] > now, "the stream to flow")
            seen = times[:]
            del times[:len(seen) - 1]
            longest = max([longest, *(b - a for a, b in itertools.pairwise(seen))])
        return longest

    def _step(self):
        for end, times in self._arrivals.items():
            with contextlib.suppress(OSError):  # there is no route just now
                end.send(struct.pack("d", time.monotonic()))
            with contextlib.suppress(OSError):  # nothing more has come, or an ICMP error has
                while True:
                    times.append(max(times[-1], *struct.unpack("d", end.recv(8))))


if __name__ == "__main__":
    _serve((sys.argv[1], int(sys.argv[2])))
