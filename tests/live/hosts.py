"""Linux hosts in network namespaces that have no route out."""

import contextlib
import ctypes
import itertools
import os
import socket
import subprocess
import time
from pathlib import Path

# Only a failing test waits this long.
PATIENCE = 30

_CLONE_NEWNET = 0x40000000
_libc = ctypes.CDLL(None, use_errno=True)
_serials = itertools.count()


def wait_for(condition, what):
    """Returns the first true value of `condition`."""
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.02)
    return value


def _join(namespace):
    if _libc.setns(namespace.fileno(), _CLONE_NEWNET) != 0:
        raise OSError(ctypes.get_errno(), "setns")


class Host:
    """A namespace, which `cleanup` (an ExitStack) removes along with whatever was started in it."""

    def __init__(self, role, cleanup):
        self.name = f"cuckoowall-{os.getpid()}-{next(_serials)}-{role}"
        self.cleanup = cleanup
        subprocess.run(["ip", "netns", "add", self.name], check=True)
        cleanup.callback(subprocess.run, ["ip", "netns", "delete", self.name])
        self.sysctl("ipv6/conf/default/accept_dad", 0)
        self.ip("link set lo up")

    @contextlib.contextmanager
    def entered(self):
        """Moves this thread in. Sockets and processes made meanwhile stay there."""
        with open("/proc/thread-self/ns/net") as home, open(f"/run/netns/{self.name}") as there:
            _join(there)
            try:
                yield
            finally:
                _join(home)

    def sysctl(self, name, value):
        with self.entered():
            Path("/proc/sys/net", name).write_text(str(value))

    def run(self, command, check=True, stdin=None):
        """Runs a command, given as a list or as words, and returns its standard output."""
        words = command.split() if isinstance(command, str) else command
        with self.entered():
            done = subprocess.run(
                words, input=stdin, capture_output=True, text=True, timeout=2 * PATIENCE)
        assert not check or done.returncode == 0, f"{command}:\n{done.stdout}{done.stderr}"
        return done.stdout

    def ip(self, *commands):
        return self.run("ip -batch -", stdin="\n".join(commands))

    def spawn(self, command, **options):
        """Starts a process that lasts until the clean-up, at most."""
        words = command.split() if isinstance(command, str) else command
        options = {"stdin": subprocess.DEVNULL, "stdout": subprocess.DEVNULL, **options}
        with self.entered():
            process = self.cleanup.enter_context(subprocess.Popen(words, **options))
        self.cleanup.callback(process.kill)
        return process

    def socket(self, kind=socket.SOCK_STREAM, family=socket.AF_INET, protocol=0):
        with self.entered():
            made = socket.socket(family, kind, protocol)
        made.settimeout(PATIENCE)
        return made

    def tcp_counters(self):
        """The kernel's TcpExt counters, by name."""
        names, values = self.run("grep ^TcpExt: /proc/net/netstat").splitlines()
        return dict(zip(names.split()[1:], map(int, values.split()[1:])))

    def await_listener(self, port, count=1):
        wait_for(lambda: len(self.run(f"ss -Hltun sport = :{port}").splitlines()) >= count,
                 f"a listener on port {port}")

    def ping(self, address, options=""):
        """Pings until there is an answer."""
        return wait_for(
            lambda: "bytes from" in self.run(f"ping -nc1 -W1 {options} {address}", check=False),
            f"{address} to answer ping {options}")
