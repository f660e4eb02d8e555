"""Starts Debian's network daemons in a host's namespace, without touching the machine's files."""

import itertools
import re

from hosts import PATIENCE, wait_for

_serials = itertools.count()

# FRR insists on its group, and the daemons write to these folders whatever they are told.
_PRIVATELY = """set -e
mount --bind "$0" /etc/group
mount -t tmpfs none /run
mount -t tmpfs none /var/tmp
exec "$@"
"""


def daemon(site, host, command):
    """Its output goes to the test's, which pytest shows on a failure."""
    groups = site.file(f"group{next(_serials)}", "root:x:0:\nfrrvty:x:0:root\n")
    process = host.spawn(["unshare", "--mount", "sh", "-c", _PRIVATELY, groups, *command.split()],
                         stdout=None)
    host.cleanup.callback(end, process)  # before it is killed, so that it ends its children
    return process


def end(process):
    process.terminate()
    process.wait(PATIENCE)


def dnsmasq(site, host, configuration):
    file = site.file(f"dnsmasq{next(_serials)}.conf", configuration)
    return daemon(site, host, f"dnsmasq --no-daemon --conf-file={file} --leasefile-ro --no-hosts "
                              "--no-resolv --no-ping")


class Frr:
    """zebra, bfdd and bgpd, and pbrd if it is needed.

    Each reads its own part of `configuration` from a file, since vtysh works only where FRR is
    installed.
    """

    def __init__(self, site, host, configuration):
        self.folder = folder = site.folder / f"frr{next(_serials)}"
        self.host, self.processes = host, []
        folder.mkdir()
        parts = {"zebra": "", "bfdd": "debug bfd peer\n", "bgpd": ""}
        for block in re.split(r"^(?=\S)", configuration, flags=re.MULTILINE):
            name = {"bfd": "bfdd", "pbr-map": "pbrd", "interface": "pbrd"}.get(
                re.match(r"\S*", block)[0], "bgpd")
            parts[name] = parts.get(name, "") + block
        options = {"bfdd": f"--bfdctl {folder}/bfd --log file:{folder}/bfd.log"}
        for name, part in parts.items():
            (folder / f"{name}.conf").write_text(part)
            self.processes.append(daemon(
                site, host, f"{name} -u root -g root -P 0 -f {folder}/{name}.conf "
                            f"{options.get(name, '')} -i {folder}/{name} -z {folder}/zserv "
                            f"--vty_socket {folder}"))
            wait_for((folder / f"{name}.vty").exists, f"{name} to start")

    def stop(self):
        for process in reversed(self.processes):
            end(process)

    def bfd_changes(self):
        """Each time that a session has come up or gone down, as (peer, "up" or "down")."""
        log = (self.folder / "bfd.log").read_text()
        return re.findall(r"state-change: .* peer:(\S+) .* -> (up|down)", log)
