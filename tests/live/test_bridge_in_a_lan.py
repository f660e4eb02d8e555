"""A bridge among switches and DHCP clients."""

import json
import subprocess

import pytest

from hosts import PATIENCE, wait_for
from lab import ISP, cable
from operating import drops

NO_NAT = {"nat": None, "forward web": None}


def test_spanning_tree_blocks_one_of_two_links(make_lab):
    lab = make_lab("bridge", "af_packet", rules=NO_NAT).start()
    switches = [lab.gateway, lab.isp]
    cable(lab.gateway, "spare", lab.isp, "spare")
    for switch, priority in zip(switches, (4096, 8192)):
        # The shortest timers that Linux takes, in hundredths of a second.
        switch.ip(f"link add br0 type bridge stp_state 1 priority {priority} hello_time 100 "
                  "forward_delay 200 max_age 600",
                  "link set eth0 master br0", "link set spare master br0 up", "link set br0 up")

    def settled_states():
        states = [port["state"] for switch in switches
                  for port in json.loads(switch.run("bridge -json link show"))]
        is_settled = "forwarding" in states and set(states) <= {"blocking", "forwarding"}
        return is_settled and states

    assert sorted(wait_for(settled_states, "spanning tree")) == ["blocking"] + ["forwarding"] * 3


@pytest.mark.parametrize("multicast", ["yes", "no"])
def test_a_dhcp_client_gets_its_lease_only_with_multicast(make_lab, multicast):
    lease = "192.0.2.100"
    lab = make_lab("bridge", "af_packet", 2, {
        **NO_NAT, "inside": {"networks": "192.0.2.0/24"}, "outside": {"gateway": ISP},
        "firewall": {"multicast": multicast},
        "rule dhcp": {"direction": "inbound", "protocol": "udp", "source": ISP, "source_port": 67,
                      "destination_port": 68, "action": "allow"}}).start()
    lab.gateway.ip("address flush dev eth0")
    lab.isp.spawn("dnsmasq --no-daemon --conf-file=/dev/null --port=0 --log-facility=/dev/null "
                  f"--leasefile-ro --no-ping --interface=eth0 --dhcp-range={lease},{lease}")
    lab.isp.await_listener(67)

    def ask_for_lease(tries, *options):
        with lab.gateway.entered():
            return subprocess.run(
                ["busybox", "udhcpc", "-fqn", "-i", "eth0", "-s", "/bin/true", "-T1", f"-t{tries}",
                 *options], capture_output=True, text=True, timeout=PATIENCE).stderr

    if multicast == "yes":
        assert f"lease of {lease} obtained" in ask_for_lease(20)
        assert f"lease of {lease} obtained" in ask_for_lease(20, "-B")  # answered by broadcast
    else:
        before = drops(lab, "multicast")
        assert "no lease" in ask_for_lease(1)
        assert drops(lab, "multicast") > before
