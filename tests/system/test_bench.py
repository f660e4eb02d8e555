"""The benchmarks check every packet themselves. These tests see that they run, not how fast."""

import json
import os
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]


def cases_of(*command):
    output = subprocess.run([*command, "--flows", "1K", "--json"], stdout=subprocess.PIPE,
                            check=True, timeout=300).stdout
    rows = json.loads(output)["rows"]
    assert all(row["ns"] > 0 for row in rows)
    return {row["case"] for row in rows}


@pytest.mark.parametrize("workers", [1, 2])
def test_bench_reports_the_three_cases_that_size_a_machine(binary, workers):
    if len(os.sched_getaffinity(0)) < workers:
        pytest.skip("there are too few CPUs")
    cases = cases_of(binary, "bench", "--workers", str(workers))
    assert cases == {"established", "new-flow", "unsolicited"}


def test_bench_refuses_more_workers_than_cpus(cuckoowall):
    cpu = min(os.sched_getaffinity(0))
    result = cuckoowall("bench", "--workers", "2", prefix=["taskset", "-c", str(cpu)], status=2)
    assert "a CPU each" in result.stderr and result.stdout == ""


def test_bench_refuses_flows_that_do_not_fit_before_it_opens_any(cuckoowall):
    if os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") > 40 << 30:
        pytest.skip("they may fit")
    assert "lower --flows" in cuckoowall("bench", "--flows", "128M", status=2).stderr


def test_every_case_of_the_pipeline_benchmark_gets_the_right_packets(binary):
    suite = binary.with_name("bench_pipeline")
    if not suite.exists():
        pytest.skip("the benchmarks are not built")
    assert cases_of(suite, "--samples", "1") >= {
        "established", "new-flow", "unsolicited", "rte_hash-lookup", "rte_hash-insert", "churn",
        "connection", "syn-flood-forward", "syn-flood-proxied", "established-nat64",
        "outbound-udp-nat64", "inbound-udp-nat64", "new-flow-port-limit", "new-flow-port-blocks"}


@pytest.mark.parametrize("workers", [1, 3])
def test_one_address_carries_more_short_connections_than_it_has_ports(binary, workers):
    program = binary.with_name("bench_short_connections")
    if not program.exists():
        pytest.skip("the benchmarks are not built")
    output = subprocess.run([program, "--seconds", "4", "--workers", str(workers)], text=True,
                            stdout=subprocess.PIPE, check=True, timeout=300).stdout
    assert "200000 connections" in output and ": 0 refused" in output


def test_blocks_and_fixed_ranges_shrink_the_subscribers_log(binary):
    program = binary.with_name("bench_subscribers")
    if not program.exists():
        pytest.skip("the benchmarks are not built")
    command = [program, "--subscribers", "250", "--sample", "30", "--hours", "1", "--json"]
    output = subprocess.run(command, stdout=subprocess.PIPE, check=True, timeout=300).stdout
    single, blocks, fixed = json.loads(output)["rows"]
    assert single["connections"] == blocks["connections"] == fixed["connections"]
    assert single["refused"] == 0 and single["blocks"] == 0 and blocks["blocks"] >= 250
    assert single["resident_bytes"] > 64 * single["flows"] > 0
    # Each connection starts and ends a mapping, and the first hour is a little quieter than most.
    assert single["events"] == pytest.approx(2 * 33_000 * 0.82, rel=0.1)
    for size in ("json_bytes", "ipfix_bytes"):
        assert single[size] > 100 * blocks[size] > 100 * fixed[size]


@pytest.fixture
def wire(binary):
    """Runs `scripts/bench wire` once, at its smallest."""
    program = binary.with_name("bench_wire")
    if not program.exists():
        pytest.skip("the benchmarks are not built")
    if len(os.sched_getaffinity(0)) < 2:
        pytest.skip("there are too few CPUs")
    return lambda *options: subprocess.run(
        [program, "--flows", "4K", "--rounds", "1", "--json", *options],
        capture_output=True, text=True, timeout=600)


def box_with_edit(binary, folder, edit):
    """A program that runs the box after sed has changed its rule file."""
    script = folder / "edited"
    script.write_text(f"#!/bin/sh\nsed -i '{edit}' \"$2\" && exec '{binary}' \"$@\"\n")
    script.chmod(0o755)
    return script


def test_every_packet_comes_back_right_over_memif(wire):
    cases = ["established", "new-udp", "connections", "isp-mix-flood"]
    result = wire("--cases", ",".join(cases))
    assert result.returncode == 0, result.stderr
    rows = json.loads(result.stdout)["rows"]
    assert [(row["case"], row["program"], row["lossy_rounds"]) for row in rows] == [
        (case, program, 0) for case in cases for program in ("testpmd", "cuckoowall")]


def test_a_box_that_loses_packets_over_memif_gets_no_rate(wire, binary, tmp_path):
    rule = r"$a [rule some]\ndirection = outbound\nsource = 198.18.64.0/24\naction = drop"
    result = wire("--cases", "connections", "--also", box_with_edit(binary, tmp_path, rule))
    assert "outbound segment with flags 0x02 and 0 bytes of 198.18.64." in result.stderr
    row = json.loads(result.stdout)["rows"][2]
    assert row["lossy_rounds"] == 1 and "mpps" not in row


def test_a_wrong_translation_over_memif_fails_the_run(wire, binary, tmp_path):
    other_port = box_with_edit(binary, tmp_path, "/^internal/s/:443/:444/")
    result = wire("--cases", "isp-mix-flood", "--also", other_port)
    assert result.returncode == 1 and result.stdout == ""
    assert f"{other_port} in isp-mix-flood: the frame" in result.stderr


def test_each_case_of_the_scale_benchmark_runs_at_two_sizes(binary):
    program = binary.with_name("bench_scale")
    if not program.exists():
        pytest.skip("the benchmarks are not built")
    output = subprocess.run([program, "--shrink", "100", "--json"], stdout=subprocess.PIPE,
                            check=True, timeout=300).stdout
    rows = json.loads(output)["rows"]
    assert [row["case"] for row in rows[::2]] == [
        "flows", "rules", "routes", "subscribers-blocks", "subscribers-deterministic"]
    assert [row["size"] for row in rows[::2]] == [row["size"] // 10 for row in rows[1::2]]


def test_instructions_are_counted_for_each_case():
    command = [ROOT / "scripts/bench", "pipeline", "--instructions", "--json"]
    output = subprocess.run(command, stdout=subprocess.PIPE, check=True, timeout=900).stdout
    counts = {row["case"]: row["instructions"] for row in json.loads(output)["rows"]}
    assert counts.keys() >= {"established-out", "established-in", "syn-at-full-table",
                             "established-proxied", "syn-flood-forward", "syn-flood-proxied",
                             "established-nat64-out", "established-nat64-in", "syn-port-limit",
                             "syn-port-blocks"}
    assert all(count > 0 for count in counts.values())
    parts = ["syn", "syn-ack", "ack", "fin-out", "fin-in", "last-ack", "expiry"]
    # Each count is rounded to a whole number.
    assert counts["connection"] == pytest.approx(sum(counts[part] for part in parts), abs=4)
