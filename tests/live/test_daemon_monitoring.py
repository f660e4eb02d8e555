"""The log, IPFIX and metrics, read by the tools that people read them with."""

import datetime
import glob
import json
import os
import re
import signal

import monitoring
from hosts import wait_for
from lab import SERVER, curl
from monitoring import RISING, steady
from operating import DENY_PORT_7, Dialogue, ask, events_in, open_flows, repeating


def test_the_log_follows_a_mapping_from_start_to_stop_across_a_rotation(make_lab, tmp_path):
    log = tmp_path / "events.jsonl"
    lab = make_lab(rules={"log": {"file": log}, **DENY_PORT_7})
    began = datetime.datetime.now(datetime.timezone.utc)
    lab.start(env={**os.environ, "TZ": "XXX-9"})
    flow = Dialogue(lab, 8)
    flow.client.sendto(b"", (SERVER, 7))
    wait_for(lambda: len(events_in(log)) == 2, "two events")

    rotated = log.rename(tmp_path / "rotated")
    lab.rules_file.write_text("nonsense")
    lab.process.send_signal(signal.SIGHUP)
    lab.await_message("not reloaded")
    lab.stop()

    (start, match), (end,) = events_in(rotated), events_in(log)
    assert (match["event"], match["rule"], match["action"]) == ("rule_match", "no-echo", "drop")
    assert (start["event"], end["event"]) == ("mapping_start", "mapping_end")
    for event in start, end:
        assert (event["inside_address"], event["inside_port"]) == flow.inside
        assert (event["external_address"], event["external_port"]) == flow.external
        assert abs(datetime.datetime.fromisoformat(event["time"]) - began).total_seconds() < 3600


def test_events_and_traces_follow_the_system_clock_and_flows_do_not(make_lab, tmp_path):
    log, offset = tmp_path / "events.jsonl", tmp_path / "offset"
    offset.write_text("+0")
    lab = make_lab(device="af_packet", rules={"log": {"file": log}})
    lab.start(env={**os.environ, "FAKETIME_TIMESTAMP_FILE": str(offset), "FAKETIME_NO_CACHE": "1",
                   "LD_PRELOAD": glob.glob("/usr/lib/*/faketime/libfaketimeMT.so.1")[0],
                   "FAKETIME_DONT_FAKE_MONOTONIC": "1"})
    flow = Dialogue(lab, 7)
    wait_for(lambda: events_in(log), "the first event")
    (tmp_path / "next").write_text("+100d")
    (tmp_path / "next").rename(offset)
    lab.await_message("the system clock was set forward by 8640000.0s")
    assert flow.is_answered()
    with repeating(flow.speak):
        traced = ask(lab, "trace", "--count", "1")
    lab.stop()

    def days_ahead(row):
        now = datetime.datetime.now(datetime.timezone.utc)
        return round((datetime.datetime.fromisoformat(row["time"]) - now) / datetime.timedelta(1))

    assert [days_ahead(row) for row in (*events_in(log), traced)] == [0, 100, 100]


def test_it_warns_while_it_runs_that_the_collector_is_down(make_lab):
    lab = make_lab(rules={"log": {"ipfix": "127.0.0.1:4739"}}).start()
    Dialogue(lab, 7)
    lab.await_message("warning: IPFIX lost 1 event")


def test_an_unread_fifo_stops_neither_traffic_nor_a_stop(make_lab, tmp_path):
    os.mkfifo(tmp_path / "fifo")
    lab = make_lab(rules={"log": {"file": tmp_path / "fifo"}}).start()
    open_flows(lab, 500)  # their lines are more than a pipe holds
    assert ask(lab, "reload")["reloaded"]
    assert Dialogue(lab, 7).is_answered()
    lab.stop()
    assert re.search(r"of 1,002 events, 0 were lost in the queue, [1-9]\d+ by the log",
                     lab.messages())


def test_nfcapd_reads_the_start_and_end_of_a_mapping(make_lab, tmp_path):
    lab = make_lab(rules={"log": {"ipfix": "127.0.0.1:4739"}})
    collector = lab.box.spawn(["nfcapd", "-b", "127.0.0.1", "-p", "4739", "-w", tmp_path])
    lab.box.await_listener(4739)
    flow = Dialogue(lab.start(), 7)
    lab.stop()
    wait_for(lambda: lab.box.run("ss -Hlun sport = :4739").split()[1] == "0", "nfcapd to read")
    collector.terminate()
    collector.wait()

    records = json.loads(lab.box.run(["nfdump", "-R", tmp_path, "-o", "json"]))
    assert [record["nat_event"] for record in records] == ["NAT44 BIB create", "NAT44 BIB delete"]
    for record in records:
        assert record["proto"] == 17
        assert (record["src4_addr"], record["src_port"]) == flow.inside
        assert (record["src4_xlt_ip"], int(record["src_xlt_port"])) == flow.external


PEER = "127.0.0.1:4741"
IN_SYNC = f'sync_peer_state{{peer="{PEER}",state="in_sync"}}'

# The box's peer does not exist. These changes to its metrics make it healthy.
HEALTHY = {IN_SYNC: steady(1), "ready": steady(1)}

# For each alert, the changes to a healthy box's metrics that must fire it and no other.
FAULTS = {
    "CuckoowallDown": {"up": steady(0)},
    "CuckoowallLinkDown": {'port_link_up{side="inside",interface="inside"}': steady(0)},
    "CuckoowallNewFlowsRefused": {'drops_total{reason="table_full"}': RISING},
    "CuckoowallEventsLost": {"events_lost_by_log_total": "0+0x8 1+0x3"},
    "CuckoowallReceiveOverflow": {'port_rx_missed_total{side="inside",interface="inside"}': RISING},
    "CuckoowallQueueDrops": {'drops_total{reason="tx_full"}': RISING},
    "CuckoowallWorkerBusy": {'busy_seconds_total{worker="1"}': "0+51x12"},
    "CuckoowallFlowsEvicted": {'flows_evicted_total{worker="1"}': RISING},
    "CuckoowallPortBlocksLow": {'blocks{worker="0"}': steady(46), 'blocks{worker="1"}': steady(45),
                                "max_blocks": steady(100)},
    "CuckoowallGatewayDead": {"dead_gateways": steady(1)},
    "CuckoowallBondDegraded": {'port_members_down{side="inside",interface="inside"}': steady(1)},
    "CuckoowallRoutesRefused": {"routes_refused_total": RISING},
    "CuckoowallReloadRefused": {"last_reload_refused": steady(1)},
    "CuckoowallRestarted": {"uptime_seconds": "900+60x8 5+60x3"},
    "CuckoowallNotReady": {"ready": steady(0)},
    "CuckoowallPeerNotInSync": {IN_SYNC: steady(0)},
    "CuckoowallPeerDiffers": {f'sync_peer_differences{{peer="{PEER}"}}': steady(1)},
    "CuckoowallPeerFlowsNotCopied": {'peer_flows_no_room_total{worker="1"}': RISING},
}

# A box that is hard at work, and has had one burst of losses, but that needs nobody's attention.
BUSY = {
    'busy_seconds_total{worker="1"}': "0+45x12",
    'blocks{worker="0"}': steady(89), "max_blocks": steady(100),
    'flows_recycled_total{worker="0"}': RISING,
    'drops_total{reason="unsolicited"}': RISING,
    'drops_total{reason="table_full"}': "0+0x10 500 500",
    'port_rx_missed_total{side="inside",interface="inside"}': "0+0x10 500 500",
}


def assert_alerts_and_dashboard_fit(page, folder):
    series = monitoring.scraped(page, "busy", HEALTHY | BUSY)
    counts = {'ALERTS{alertstate="firing",instance="busy"}': 0}

    assert FAULTS.keys() == monitoring.alert_labels().keys()
    for alert, labels in monitoring.alert_labels().items():
        series += monitoring.scraped(page, alert, HEALTHY | FAULTS[alert])
        firing = f'alertstate="firing",instance="{alert}"'
        has_labels = ",".join(f'{label}!=""' for label in labels)
        counts[f"ALERTS{{{firing}}}"] = 1
        counts[f'ALERTS{{{firing},alertname="{alert}",{has_labels}}}'] = 1

    panels = monitoring.panel_queries("busy")
    assert panels
    for query, labels in panels:
        counts[f"absent({query})"] = 0
        # This matches the results that lack the label.
        counts |= {f"({query}) and on ({label}) vector(1)": 0 for label in labels}

    everything = "\n".join([monitoring.ALERTS.read_text(), *(query for query, _ in panels)])
    counts |= {f"absent({selector})": 0 for selector in monitoring.selectors(everything)}
    monitoring.assert_counts(series, counts, folder)


def test_the_metrics_suit_promtool_the_alerts_and_the_dashboard(make_lab, tmp_path):
    rule = {'rule a "b" \\ {c} é': {"direction": "outbound", "action": "allow"}}
    key = tmp_path / "sync.key"
    key.touch(0o600)
    key.write_text("k" * 32)
    sync = {"node": 1, "listen": "127.0.0.1:4740", "peers": PEER, "key_file": key}
    lab = make_lab(workers=2, rules={"metrics": {"listen": "127.0.0.1:9464"}, "sync": sync, **rule})
    lab.start()
    Dialogue(lab, 7)
    for _ in range(8):
        lab.enter_context(lab.box.socket()).connect(("127.0.0.1", 9464))  # and say nothing
    page = curl(lab.box, "http://127.0.0.1:9464/metrics")
    lab.box.run("promtool check metrics", stdin=page)
    assert 'cuckoowall_rule_hits_total{section="rule",name="a \\"b\\" \\\\ {c} é"} 1\n' in page
    assert 'cuckoowall_mappings{worker="0"} 1\n' in page
    lab.box.run(["promtool", "check", "rules", monitoring.ALERTS])
    assert_alerts_and_dashboard_fit(page, tmp_path)


def test_metrics_are_off_unless_configured(make_lab):
    lab = make_lab().start()
    assert lab.box.run("ss -Hltun") == ""
