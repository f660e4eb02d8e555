"""What `replay` does to frames, and what it says about it."""

import json
import random

import pytest

from capture_files import (ACK, RST, SECOND, START, SYN, Frame, fragments, icmp, pcap, read_pcap,
                           tcp, udp)

HOST, SERVER, PUBLIC = ("198.18.0.2", 5000), ("198.51.100.1", 53), ("203.0.113.1", 5000)
QUERY, ANSWER = udp(HOST, SERVER), udp(SERVER, HOST)
PROXIED = ("[forward web]\nprotocol = tcp\nexternal = 203.0.113.1:5000\n"
           "internal = 198.18.0.2:5000\nsyn_proxy = yes\n")
OUTPUTS = {"to-inside.pcap", "to-outside.pcap", "dropped.pcapng", "verdicts.csv", "summary.json",
           "events.jsonl"}


def mixed_traffic(count):
    """Hosts that compete for ports, with fragments in both orders and a clock that stalls."""
    chance, time, frames = random.Random(1), START, []
    while len(frames) < count:
        time += chance.choice([0] * 60 + [1, 10**6, 100 * SECOND])
        host = (f"198.18.0.{chance.randrange(1, 9)}", chance.randrange(5000, 5009))
        whole = udp(*chance.sample([host, SERVER], 2), bytes(32))
        parts = fragments(whole, len(frames)) if chance.random() < 0.1 else [whole]
        frames += [Frame(part, time) for part in chance.sample(parts, len(parts))]
    return frames


@pytest.mark.parametrize("workers", ["1", "3", "64"])
def test_the_sample_tells_its_story(replay, samples, workers):
    run = replay(samples / "home.pcap", "--workers", workers, rule_file=samples / "home.ini")
    assert run.stderr == "" and set(run.files) == OUTPUTS
    assert run.summary["drop_reasons"] == {"rule": 3, "unsolicited": 3}
    assert run.summary["flows_created"] == 6 and run.summary["wrong_checksums"] == 0
    assert [rule["hits"] for rule in run.summary["rules"]] == [1, 2, 1]
    for word in ("forwarded", "NAT mappings", "unsolicited", "hint:", "no-smtp"):
        assert word in run.stdout

    captured = read_pcap(samples / "home.pcap")
    inbound = [f for f, row in zip(captured, run.rows) if row[1:3] == ["outside", "forward"]]
    assert run.sent_to("inside")[:-1] == inbound  # and then the reset
    assert {f.source[0] for f in run.sent_to("outside") if f.data[12] == 8} == {PUBLIC[0]}


def test_hosts_behind_the_example_bridge_reach_their_router(replay, samples):
    host, router, echo = "192.0.2.10", "192.0.2.1", bytes.fromhex("0007 0001")
    large = udp((host, 5000), SERVER, bytes(1472))
    inside = [icmp(host, router, 8, 0, echo), udp((host, 5000), (router, 53)), large]
    outside = [icmp(router, host, 0, 0, echo), udp((router, 53), (host, 5000)),
               icmp(router, host, 3, 4, (1492).to_bytes(4, "big") + large[14:42]),
               udp(("192.0.2.2", 53), (host, 5000))]
    example = samples.parent / "config/examples/transparent-firewall.ini"
    run = replay("--from-inside", pcap(inside),
                 "--from-outside", pcap(Frame(data, START + 1) for data in outside),
                 rule_file=example)
    assert run.verdicts == ["forward"] * 6 + ["spoofed"]
    assert replay(pcap(inside + outside[:3]), rule_file=example).verdicts == ["forward"] * 6


def test_tshark_finds_every_checksum_of_the_sample_right(replay, samples):
    run = replay(samples / "home.pcap", rule_file=samples / "home.ini")
    options = [f"-o{protocol}.check_checksum:TRUE" for protocol in ("ip", "tcp", "udp")]
    options += [f"-e{protocol}.checksum.status" for protocol in ("tcp", "udp", "icmp")]
    for side in ("inside", "outside"):
        lines = run.tshark(f"to-{side}.pcap", "ip.checksum.status", *options)
        assert len(lines) == len(run.sent_to(side)) > 0
        assert all(set(line.split()) == {"1"} for line in lines)  # 1 is "good"


def test_one_file_holds_both_directions(replay):
    run = replay(pcap([ANSWER, QUERY, ANSWER, udp(HOST, ("198.18.0.3", 53))]))
    assert run.files["verdicts.csv"].decode().splitlines() == [
        "frame,side,verdict,reason,rule", "1,outside,drop,unsolicited,", "2,inside,forward,,",
        "3,outside,forward,,", "4,inside,local,,"]
    assert run.sent_to("outside") == [Frame(udp(PUBLIC, SERVER))]
    assert run.sent_to("inside") == [Frame(ANSWER)]
    assert [run.summary[key] for key in ("frames", "forwarded", "dropped", "local")] == [4, 2, 1, 1]


def test_two_files_merge_by_time_with_the_inside_first(replay):
    outside = [Frame(udp(SERVER, PUBLIC), START - 1), udp(SERVER, PUBLIC), ANSWER]
    run = replay("--from-inside", pcap([QUERY]), "--from-outside", pcap(outside))
    assert [row[:2] for row in run.rows] == [
        ["1", "outside"], ["1", "inside"], ["2", "outside"], ["3", "outside"]]
    assert run.verdicts == ["unsolicited", "forward", "forward", "untranslated"]
    assert run.sent_to("inside") == [Frame(ANSWER)]


def test_either_file_may_hold_no_frames(replay):
    run = replay("--from-inside", pcap([QUERY]), "--from-outside", pcap())
    assert run.verdicts == ["forward"] and run.stderr == ""
    run = replay("--from-inside", pcap(), "--from-outside", pcap([udp(SERVER, PUBLIC)]))
    assert run.verdicts == ["unsolicited"] and run.stderr == ""
    run = replay(pcap())
    assert run.rows == [] and run.sent_to("inside") == [] and "no frames" in run.stderr


def test_time_never_runs_backwards_but_frames_keep_theirs(replay):
    year = 365 * 86400 * SECOND
    times = [START + 123, START - year + 1, START + 299 * SECOND + 999, START + 9 * year]
    run = replay(pcap([Frame(QUERY, times[0])] + [Frame(ANSWER, time) for time in times[1:]]))
    assert run.verdicts == ["forward", "forward", "forward", "unsolicited"]
    assert [frame.time for frame in run.sent_to("outside") + run.sent_to("inside")] == times[:3]
    assert run.tshark("dropped.pcapng", "frame.time_epoch") == [f"{times[3] // SECOND}.000000000"]


def test_frames_of_every_size_come_through(replay):
    sizes = [54, 2047, 2048, 2049, 4096, 16129, 65535, 65536, 70000, 262144]
    payloads = [random.Random(size).randbytes(size - 54) for size in sizes]
    run = replay(pcap([b"", b"abc"] + [
        tcp((HOST[0], 5000 + n), SERVER, SYN, payload) for n, payload in enumerate(payloads)]))
    assert run.verdicts == ["malformed"] * 2 + ["forward"] * len(sizes)
    assert [frame.data for frame in run.sent_to("outside")] == [
        tcp((PUBLIC[0], 5000 + n), SERVER, SYN, payload) for n, payload in enumerate(payloads)]


def test_a_cut_frame_is_written_as_cut(replay):
    whole = udp(HOST, SERVER, bytes(1000))
    run = replay(pcap([Frame(whole[:60], length=1042), Frame(whole[:30], length=1042), whole[:60]]))
    assert run.verdicts == ["forward", "truncated", "malformed"]
    assert run.sent_to("outside") == [Frame(udp(PUBLIC, SERVER, bytes(1000))[:60], length=1042)]
    assert run.summary["cut_frames"] == 2


def test_wrong_checksums_are_counted_and_only_a_wire_minds_them(replay):
    capture = pcap([QUERY[:-1] + b"!", QUERY[:22] + b"\x01" + QUERY[23:], QUERY])
    run = replay(capture)
    assert run.verdicts == ["forward"] * 3
    assert run.summary["wrong_checksums"] == 2 and "offload" in run.stdout
    run = replay("--from-inside", capture, "--from-outside", pcap())
    assert run.verdicts == ["forward", "bad_checksum", "forward"]


def test_a_dropped_frame_is_kept_as_it_was_captured(replay):
    stranger = udp(("192.0.2.9", 53), HOST)  # readdressed before it is dropped
    run = replay(pcap([QUERY, stranger]))
    assert stranger in run.files["dropped.pcapng"]
    [comment] = run.tshark("dropped.pcapng", "frame.comment")
    assert comment.startswith("frame 2 from outside: unsolicited")


def test_a_rejection_reaches_every_file_with_its_rules_name_intact(replay, rules, tmp_path):
    name = 'a,"b" {é}\\%s'
    rules(f"[rule {name}]\ndirection = outbound\naction = reject\nlog = yes\n"
          "[log]\nfile = live.log\n")
    run = replay(pcap([Frame(tcp(HOST, SERVER, SYN), START + 5)]))
    assert run.rows == [["1", "inside", "drop", "rule", name]]
    assert run.summary["rules"] == [{"name": name, "action": "reject", "hits": 1}]
    assert json.loads(run.files["events.jsonl"])["rule"] == name
    assert f"; rule {name}".encode() in run.files["dropped.pcapng"] and name in run.stdout
    [reset] = run.sent_to("inside")
    assert (reset.source, reset.data[47], reset.time) == (SERVER, RST | ACK, START + 5)
    assert not (tmp_path / "live.log").exists()


def dialogue():
    """A handshake, and then three segments each way that are each acknowledged."""
    frames = [tcp(HOST, SERVER, SYN), tcp(SERVER, HOST, SYN | ACK, b"", 7000, 1001)]
    following = {HOST: 1001, SERVER: 7001}
    for sender, receiver in [(HOST, SERVER), (SERVER, HOST)] * 3:
        frames.append(tcp(sender, receiver, ACK, bytes(1000), following[sender],
                          following[receiver]))
        following[sender] += 1000
    return frames


@pytest.mark.parametrize("missed", [1, 4, 5], ids=["syn-ack", "outbound-data", "inbound-data"])
def test_one_file_goes_on_past_a_missed_segment_and_says_so(replay, missed):
    frames = dialogue()
    whole = replay(pcap(frames))
    assert whole.summary["capture_gaps"] == 0 and "capture gaps" not in whole.stdout
    del frames[missed]
    run = replay(pcap(frames))
    assert run.verdicts == ["forward"] * len(frames)
    assert run.summary["capture_gaps"] == 1 and "capture gaps" in run.stdout


def test_a_host_opens_no_more_flows_in_a_second_than_its_limit(replay, rules):
    rules("[firewall]\nmax_new_flows_per_host = 3\n")
    burst = [udp((HOST[0], port), SERVER) for port in range(5000, 5004)]
    run = replay(pcap([*burst, udp(("198.18.0.3", 5000), SERVER), QUERY,
                       Frame(burst[3], START + SECOND)]))
    assert run.verdicts == ["forward"] * 3 + ["host_rate_limit"] + ["forward"] * 3


def test_the_syn_proxy_resets_a_client_whose_server_never_answers(replay, rules):
    rules(PROXIED)

    def sent_to_client(*frames):
        run = replay("--from-inside", pcap(), "--from-outside", pcap(frames))
        return run.sent_to("outside")

    syn = tcp(SERVER, PUBLIC, SYN)
    following = int.from_bytes(sent_to_client(syn)[0].data[38:42], "big") + 1
    clock = [Frame(udp(SERVER, PUBLIC), START + second * SECOND) for second in range(1, 40)]
    _, reset = sent_to_client(syn, tcp(SERVER, PUBLIC, ACK, b"", 1001, following), *clock)
    assert (reset.source, reset.data[47], reset.time) == (PUBLIC, RST, START + 30 * SECOND)
    assert reset.data[:6] == syn[6:12] and int.from_bytes(reset.data[38:42], "big") == following


def test_an_error_quotes_a_proxied_servers_segment_as_the_server_sent_it(replay, rules):
    rules(PROXIED)
    syn, data = tcp(SERVER, PUBLIC, SYN), tcp(HOST, SERVER, ACK, b"hello", 7001, 1001)
    inside = pcap([Frame(tcp(HOST, SERVER, SYN | ACK, b"", 7000, 1001), START + 1),
                   Frame(data, START + 2)])

    def last_sent(side, *outside):
        return replay("--from-inside", inside, "--from-outside", pcap(outside)).sent_to(side)[-1]

    cookie = int.from_bytes(last_sent("outside", syn).data[38:42], "big")
    ack = tcp(SERVER, PUBLIC, ACK, b"", 1001, cookie + 1)
    forwarded = last_sent("outside", syn, ack).data
    error = icmp("192.0.2.9", PUBLIC[0], 3, 4, (576).to_bytes(4, "big") + forwarded[14:])
    assert last_sent("inside", syn, ack, Frame(error, START + 3)).data[42:] == data[14:]


def test_a_finished_flow_is_recycled_for_a_new_one(replay, rules):
    rules("ports = 5000-5000\n")
    run = replay(pcap([QUERY, ANSWER, udp(("198.18.0.3", 5000), SERVER)]))
    assert run.verdicts == ["forward"] * 3
    assert (run.summary["flows_recycled"], run.summary["flows_evicted"]) == (1, 0)


@pytest.mark.parametrize("order", [1, -1], ids=["in-order", "reversed"])
@pytest.mark.parametrize("workers", ["1", "3"])
def test_every_fragment_of_an_unsolicited_datagram_is_unsolicited(replay, order, workers):
    def parts(destination):
        return pcap(fragments(udp(SERVER, destination, bytes(32)))[::order])

    for files in [parts(HOST)], ["--from-inside", pcap(), "--from-outside", parts(PUBLIC)]:
        assert replay(*files, "--workers", workers).verdicts == ["unsolicited"] * 2


def test_a_pool_of_65536_addresses_costs_only_what_is_used(replay, cuckoowall, tmp_path):
    (tmp_path / "rules.ini").write_text(
        "[inside]\nnetworks = 198.18.0.0/24\n[nat]\npool = 198.19.0.0/16\n")
    hosts = [(f"198.18.0.{number}", 5000) for number in range(1, 201)]
    queries, answers = [udp(host, SERVER) for host in hosts], [udp(SERVER, host) for host in hosts]
    run = replay(pcap(queries + answers))
    assert run.verdicts == ["forward"] * 400
    assert len({frame.source[0] for frame in run.sent_to("outside")}) > 190
    # Only a machine with 96 GiB has nothing to say.
    for message in (cuckoowall("check", "rules.ini").stderr + run.stderr).splitlines():
        assert "[nat] pool has 65,536 addresses" in message and "max_flows" not in message


def test_verdicts_are_in_input_order_though_fragments_wait(replay):
    first, last = fragments(udp(HOST, SERVER, bytes(32)))
    orphan = fragments(udp(HOST, SERVER, bytes(32)), ident=8)[1]
    run = replay(pcap([orphan, last, ANSWER, first, QUERY]))
    assert run.verdicts == ["fragment_timeout", "forward", "unsolicited", "forward", "forward"]
    assert [len(frame.data) for frame in run.sent_to("outside")] == [
        len(first), len(last), len(QUERY)]


@pytest.mark.parametrize("workers", ["1", "5"])
def test_a_flood_of_waiting_fragments_exhausts_no_buffers(replay, workers):
    ends = [((f"198.18.0.{n % 250 + 1}", 5000), SERVER)[::(-1) ** n] for n in range(8000)]
    flood = [fragments(udp(*pair, bytes(3000 if n % 50 == 0 else 32)), n)[1]
             for n, pair in enumerate(ends)]
    run = replay(pcap([QUERY] + flood + [ANSWER]), "--workers", workers)
    assert run.summary["dropped"] == len(flood) and run.verdicts[-1] == "forward"


def test_the_same_run_gives_the_same_bytes_and_another_seed_other_ports(replay):
    capture = pcap(mixed_traffic(2000))
    files = replay(capture, "--workers", "3").files
    assert replay(capture, "--workers", "3", "--seed", "0").files == files
    other = replay(capture, "--workers", "3", "--seed", "1").files
    assert other["to-outside.pcap"] != files["to-outside.pcap"]


@pytest.mark.parametrize("length", [1, 31, 128, 129, 777])
def test_later_frames_do_not_change_earlier_ones(replay, length):
    frames = mixed_traffic(1000)
    part = replay(pcap(frames[:length]), "--workers", "3", output="part")
    whole = replay(pcap(frames), "--workers", "3")
    for name in ("to-inside.pcap", "to-outside.pcap", "events.jsonl"):
        assert whole.files[name].startswith(part.files[name])
    for early, late in zip(part.verdicts, whole.verdicts):
        assert early in (late, "fragment_timeout")


def test_json_alone_goes_to_standard_output(replay, cuckoowall, tmp_path):
    run = replay(pcap([QUERY]), "--json", "--verbose")
    assert run.stdout.encode() == run.files["summary.json"] and "EAL" in run.stderr
    before = set(tmp_path.iterdir())
    assert cuckoowall("replay", "rules.ini", "capture0", "--json").stdout == run.stdout
    assert set(tmp_path.iterdir()) == before


def test_workers_come_from_the_rules_and_may_outnumber_the_ports(replay, rules):
    rules("ports = 5000-5003\n[system]\nworkers = 4\n")
    assert replay(pcap([QUERY])).summary["workers"] == 4
    assert replay(pcap([QUERY]), "--workers", "5").summary["forwarded"] == 1


def test_the_summary_stays_short_with_ten_thousand_rules(replay, rules):
    rules("".join(f"[rule r{port}]\ndirection = outbound\nprotocol = udp\n"
                  f"destination_port = {port}\naction = drop\n" for port in range(1, 10001)))
    run = replay(pcap([udp(HOST, (SERVER[0], port)) for port in [*range(1, 101), 9999, 9999]]))
    assert len(run.stdout.splitlines()) < 45 and "r9999" in run.stdout
    assert "9,980 rules not shown, 9,899 without hits" in run.stdout
    assert len(run.summary["rules"]) == 10000


def test_wrong_networks_get_the_busiest_sources_named(replay):
    frames = [udp(("192.0.2.7", 1), SERVER)] * 2 + [udp(SERVER, ("192.0.2.7", 1))]
    warning = replay(pcap(frames)).stderr
    assert "[inside] networks" in warning and "192.0.2.0/24, 198.51.100.0/24" in warning
    run = replay("--from-inside", pcap([udp(SERVER, PUBLIC)]), "--from-outside", pcap([QUERY]))
    assert "swapped" in run.stderr
