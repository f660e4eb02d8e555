"""TCP segments that have no flow: `tcp_midstream`."""

import pytest

from connections import Service, transfer
from hosts import wait_for
from lab import CLIENT, CLIENT_V6, PUBLIC, SERVER, SERVER_V6
from operating import ask, drops


def kill_all(lab):
    ask(lab, "kill", "--all")


def cold_restart(lab):
    lab.stop()
    lab.start()


@pytest.mark.parametrize("mode, lose_flows", [("router", cold_restart), ("bridge", kill_all)])
def test_reject_tells_a_host_at_once_that_its_flow_is_lost(make_lab, mode, lose_flows):
    lab = make_lab(mode, "af_packet", 2, {"firewall": {"tcp_midstream": "reject"}}).start()
    connections = [Service(lab.client, lab.server, (server, 7)).connect()
                   for server in (SERVER, SERVER_V6)]
    for connection in connections:
        connection.exchange()
    lose_flows(lab)
    for connection in connections:
        with pytest.raises(ConnectionResetError):
            connection.client.send(b"anyone there?")
            connection.client.recv(1)


@pytest.mark.parametrize("forbidden_by", ["reload", "restart"])
def test_a_forbidden_connection_is_not_picked_up_again(make_lab, tmp_path, forbidden_by):
    def forward(port):
        return {"protocol": "tcp", "external": f"{PUBLIC}:{port}", "internal": f"{CLIENT}:{port}"}

    def rule(port, action):
        return {"direction": "inbound", "protocol": "tcp", "destination_port": port,
                "action": action}

    usual = {"system": {"state_file": tmp_path / "flows.state"},
             "firewall": {"tcp_midstream": "yes"}, "forward overruled": forward(2001)}
    lab = make_lab(device="af_packet", workers=2, rules={
        **usual, "forward removed": forward(2002), "rule removed": rule(2003, "allow")}).start()
    services = [Service(lab.server, lab.client, (CLIENT, 2001), (PUBLIC, 2001)),
                Service(lab.server, lab.client, (CLIENT, 2002), (PUBLIC, 2002)),
                Service(lab.server, lab.client, (CLIENT_V6, 2003))]
    early, late = ([service.connect() for service in services] for _ in range(2))
    bystander = Service(lab.client, lab.server, (SERVER, 7)).connect()

    def assert_cut_off(connections, flows_created):
        for connection in connections:
            before = drops(lab, "tcp_forbidden")
            connection.server.send(b"out")
            wait_for(lambda: drops(lab, "tcp_forbidden") > before, "the server's segment")
            connection.client.send(b"in")
        bystander.exchange()
        assert all(connection.is_silent() for connection in connections)
        assert ask(lab, "stats")["flows_created"] == flows_created

    lab.write_rules({**usual, "rule new": rule(2001, "drop")})
    if forbidden_by == "reload":
        assert ask(lab, "reload")["flows_ended"] == 6
        assert_cut_off(early, flows_created=7)
    lab.stop()
    lab.start()
    assert_cut_off(late, flows_created=0)


def test_a_lost_connection_that_the_rules_allow_is_picked_up(make_lab):
    lab = make_lab(rules={"firewall": {"tcp_midstream": "yes"}}).start()
    connection = Service(lab.client, lab.server, (SERVER_V6, 7)).connect()
    assert ask(lab, "kill", "--all") == {"killed": 1}
    transfer(connection.client, connection.server, 100)
    connection.exchange(1 << 20)
