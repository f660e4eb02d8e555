"""Linux's own TCP at both ends of the SYN proxy."""

import contextlib
import re
import socket

import pytest

from connections import Options, Service, options_of, transfer
from hosts import PATIENCE, wait_for
from lab import BOX_V6, CLIENT, CLIENT_V6, PUBLIC, SERVER, SERVER_V6
from operating import ask, drops, repeating

PORT = 8443
FORWARD = {"forward tls": {"protocol": "tcp", "external": f"{PUBLIC}:443",
                           "internal": f"{CLIENT}:{PORT}", "syn_proxy": "yes"}}


def rule(direction):
    return {"rule tls": {"direction": direction, "protocol": "tcp", "destination_port": PORT,
                         "action": "allow", "syn_proxy": "yes"}}


# For each place where the proxy can stand: the box's mode, its rules, and the server's address.
PLACES = {
    "forward": ("router", FORWARD, CLIENT),
    "ipv6-rule": ("router", rule("inbound"), CLIENT_V6),
    "bridge-rule": ("bridge", {**rule("inbound"), "nat": None, "forward web": None}, CLIENT),
    "outbound-rule": ("router", rule("outbound"), SERVER),
}
everywhere = pytest.mark.parametrize("place", PLACES)


@pytest.fixture
def place():
    return "forward"


@pytest.fixture
def lab(make_lab, tmp_path, place):
    mode, rules, _ = PLACES[place]
    rules = {**rules, "system": {"state_file": tmp_path / "flows.state"}}
    lab = make_lab(mode, "af_packet", workers=2, rules=rules)
    lab.usual_rules = rules
    return lab.start()


@pytest.fixture
def service(lab, place):
    address = PLACES[place][2]
    caller, callee = (lab.client, lab.server) if address == SERVER else (lab.server, lab.client)
    return Service(caller, callee, (address, PORT), (PUBLIC, 443) if place == "forward" else None)


@contextlib.contextmanager
def losing(host, hook, match):
    """Has the host's kernel drop what an nftables expression matches, which something must."""
    host.run("nft -f -", stdin=f"""table inet lossy {{
        chain lose {{
            type filter hook {hook} priority 0
            {match} counter drop
        }}
    }}""")
    yield
    assert int(re.search(r"packets (\d+)", host.run("nft list ruleset"))[1]) > 0
    host.run("nft delete table inet lossy")


def tcp_drops(lab):
    return [reason for reason in ask(lab, "stats")["drop_reasons"] if reason.startswith("tcp_")]


@everywhere
def test_data_crosses_with_every_option_and_a_closed_port_resets(lab, service, place):
    connection = service.connect()
    connection.exchange(4 << 20)
    assert drops(lab, "syn_proxy") >= 2
    mss = 1440 if place == "ipv6-rule" else 1460
    client, server = options_of(connection.client), options_of(connection.server)
    assert client.own_scale > 0 and server.own_scale > 0
    assert client == Options(True, True, own_scale=server.peer_scale, peer_scale=7, mss=mss)
    assert (server.timestamps, server.sack, server.mss) == (True, True, mss)

    connection.client.close()
    assert connection.server.recv(1) == b""
    connection.server.close()
    wait_for(lambda: [flow["state"] for flow in ask(lab, "flows")] == ["closing"], "the close")
    assert tcp_drops(lab) == []

    service.listener.close()
    with pytest.raises(ConnectionResetError):
        service.dial().recv(1)


@everywhere
def test_a_connection_survives_a_reload_and_a_warm_restart(lab, service):
    busy, idle = service.connect(), service.connect()
    with repeating(lambda: busy.exchange(100_000)):
        lab.write_rules({"rule first": {"direction": "outbound", "protocol": "udp",
                                        "action": "drop"}, **lab.usual_rules})
        assert ask(lab, "reload")["flows_ended"] == 0
        idle.exchange()
        lab.stop()
        assert "restored 2 flows after" in lab.start().messages()
    for connection in (busy, idle, service.connect()):
        connection.exchange(1 << 20)
    assert ask(lab, "stats")["flows_created"] == 1


def test_a_connection_outlives_the_key_that_proxied_it(lab, service):
    proxied = service.connect()
    lab.write_rules({**lab.usual_rules,
                     "forward tls": {**FORWARD["forward tls"], "syn_proxy": "no"}})
    ask(lab, "reload")
    taken = drops(lab, "syn_proxy")
    for connection in (proxied, service.connect()):
        connection.exchange(1 << 20)
    assert drops(lab, "syn_proxy") == taken


@pytest.mark.parametrize("plain_end", ["caller", "callee"])
def test_either_end_may_lack_any_option(lab, service, plain_end):
    names = ["timestamps", "sack", "window_scaling"]
    for lacking in [[name] for name in names] + [names]:
        for name in names:
            getattr(service, plain_end).sysctl(f"ipv4/tcp_{name}", int(name not in lacking))
        with service.connect() as connection:
            connection.exchange(2 << 20)
            client, server = options_of(connection.client), options_of(connection.server)
        # The client has its answer before the box knows what the server lacks.
        for options, lacks in (client, lacking if plain_end == "caller" else []), (server, lacking):
            has = [options.timestamps, options.sack, options.own_scale is not None]
            assert has == [name not in lacks for name in names]
            assert options.mss == 1460
    assert tcp_drops(lab) == []


def test_the_server_gets_the_clients_mss_which_is_rounded_down_without_timestamps(service):
    for timestamps, passed_on in (1, 1300), (0, 1220):
        service.caller.sysctl("ipv4/tcp_timestamps", timestamps)
        client = service.new_client()
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, 1300)
        client.connect(service.dialled)
        connection = service.accept(client)
        connection.exchange(100_000)
        assert options_of(connection.server).mss == passed_on


@pytest.mark.parametrize("place", ["forward", "ipv6-rule"])
def test_both_ends_recover_from_loss_by_sack(lab, service):
    with losing(lab.isp, "forward", "meta length > 1000 numgen inc mod 50 25"):
        service.connect().exchange(2 << 20)
    for host in (service.caller, service.callee):
        counters = host.tcp_counters()
        assert counters["TCPSackRecovery"] > 0
        assert counters["TCPSACKDiscard"] == counters["PAWSEstab"] == 0
    assert tcp_drops(lab) == []


def first_with(flags):
    return f"tcp flags & (syn|ack|rst) == {flags} numgen inc mod 1000000 0"


@pytest.mark.parametrize("flags", ["syn", "ack"])
def test_a_segment_for_the_server_is_repeated_while_the_client_only_listens(service, flags):
    with losing(service.callee, "input", first_with(flags)):
        service.connect().exchange()


def test_the_clients_ack_may_be_lost(lab, service):
    with losing(lab.isp, "forward", first_with("ack")):
        client = service.dial()
        client.sendall(b"hello")
        connection = service.accept(client)
        assert connection.server.recv(9) == b"hello"


def test_the_window_update_may_be_lost(service):
    with losing(service.caller, "input", first_with("ack")):
        connection = service.connect()
        transfer(connection.client, connection.server, 100)


@pytest.mark.parametrize("place", ["forward", "ipv6-rule"])
def test_a_smaller_mtu_on_the_path_is_found_by_both_ends(lab, service, place):
    lab.isp.ip(f"route add {PUBLIC} dev eth0 mtu lock 1300",
               f"route add {SERVER} dev far mtu lock 1300",
               f"route change 2001:db8:1::/64 via {BOX_V6} mtu lock 1300",
               f"route add {SERVER_V6} dev far mtu lock 1300")
    connection = service.connect()
    connection.exchange(200_000)
    mss = 1240 if place == "ipv6-rule" else 1260
    assert options_of(connection.client).mss == options_of(connection.server).mss == mss


def test_a_client_may_use_its_port_again_at_once(lab, service):
    for _ in range(5):
        client = service.new_client()
        client.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        client.bind((SERVER, 5000))
        client.connect(service.dialled)
        connection = service.accept(client)
        connection.exchange()
        connection.server.close()  # which leaves the server in TIME-WAIT
        assert client.recv(1) == b""
        client.close()
        wait_for(lambda: not service.caller.run("ss -Htan sport = :5000"), "the close")


def test_there_is_no_flow_until_the_handshake_ends(lab, service):
    client = service.new_client()
    with losing(service.caller, "input", "tcp flags & (syn|ack) == syn|ack"):
        client.setblocking(False)
        client.connect_ex(service.dialled)
        wait_for(lambda: drops(lab, "syn_proxy") >= 2, "the client to repeat its SYN")
        assert ask(lab, "stats")["flows_created"] == 0
        assert service.callee.run(f"ss -Htn state connected sport = :{PORT}") == ""
    connection = service.accept(client)
    client.settimeout(PATIENCE)
    connection.exchange()
    assert [flow["state"] for flow in ask(lab, "flows")] == ["established"]
