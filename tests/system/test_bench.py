"""The benchmarks check every packet themselves. These tests see that they run, not how fast."""

import json
import os
import subprocess
from pathlib import Path

import pytest

PROGRAM = Path(os.environ.get("CUCKOOWALL", Path(__file__).parents[2] / "build/cuckoowall"))


def cases_of(*command):
    output = subprocess.run([*command, "--flows", "1K", "--json"], stdout=subprocess.PIPE,
                            check=True, timeout=300).stdout
    rows = json.loads(output)["rows"]
    assert all(row["ns"] > 0 for row in rows)
    return {row["case"] for row in rows}


def test_bench_reports_the_three_cases_that_size_a_machine():
    assert cases_of(PROGRAM, "bench") == {"established", "new-flow", "unsolicited"}


def test_bench_refuses_more_workers_than_cpus():
    cpu = min(os.sched_getaffinity(0))
    result = subprocess.run(["taskset", "-c", str(cpu), PROGRAM, "bench", "--workers", "2"],
                            capture_output=True, text=True, timeout=60)
    assert (result.returncode, result.stdout) == (2, "")
    assert "a CPU each" in result.stderr


def test_every_case_of_the_pipeline_benchmark_gets_the_right_packets():
    suite = PROGRAM.with_name("bench_pipeline")
    if not suite.exists():
        pytest.skip("the benchmarks are not built")
    assert cases_of(suite, "--samples", "1") >= {
        "established", "new-flow", "unsolicited", "rte_hash-lookup", "rte_hash-insert", "churn"}
