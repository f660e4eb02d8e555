"""Runs the shipped alert rules and dashboard on the metrics of a real box, with promtool."""

import json
import re
import subprocess
from pathlib import Path

FOLDER = Path(__file__).resolve().parents[2] / "packaging/monitoring"
ALERTS = FOLDER / "alerts.yml"
DASHBOARD = FOLDER / "dashboard.json"

MINUTES = 12  # longer than any alert's `for`
RISING = f"0+60x{MINUTES}"  # promtool's notation: by one a second, with a sample each minute


def steady(value: object) -> str:
    return f"{value}+0x{MINUTES}"


def scraped(page: str, instance: str, changes: dict[str, str]) -> list[dict[str, str]]:
    """What Prometheus would hold if the page stayed as it is, but for the series in `changes`."""
    samples = [line.rsplit(" ", 1) for line in page.splitlines() if line.startswith("cuckoowall_")]
    values = {series.removeprefix("cuckoowall_"): steady(value) for series, value in samples}
    values["up"] = steady(1)
    assert changes.keys() <= values.keys()
    held = []
    for series, history in (values | changes).items():
        name, _, labels = series.removesuffix("}").partition("{")
        name = name if name == "up" else f"cuckoowall_{name}"
        held.append({"series": f'{name}{{job="cuckoowall",instance="{instance}",{labels}}}',
                     "values": history})
    return held


def selectors(text: str) -> set[str]:
    """Every metric that a file names, with its matchers. Each choice of a regex is taken alone."""
    found = set()
    for selector in re.findall(r"\bcuckoowall_\w+(?:\{.*?\})?", text):
        regex = re.search(r'=~"(.*?)"', selector)
        found |= ({selector.replace(regex[0], f'="{choice}"') for choice in regex[1].split("|")}
                  if regex else {selector})
    return found


def panel_queries(instance: str) -> list[tuple[str, list[str]]]:
    """Each query of the dashboard as Grafana would send it, and the labels in its legend."""
    return [(target["expr"].replace("$instance", instance).replace("$__rate_interval", "5m"),
             re.findall(r"\{\{(\w+)\}\}", target["legendFormat"]))
            for panel in json.loads(DASHBOARD.read_text())["panels"]
            for target in panel.get("targets", [])]


def alert_labels() -> dict[str, list[str]]:
    """Each alert, and the labels in its summary."""
    return {rule.split()[0]: re.findall(r"\$labels\.(\w+)", rule)
            for rule in ALERTS.read_text().split("- alert: ")[1:]}


def assert_counts(series: list[dict[str, str]], counts: dict[str, int], folder: Path) -> None:
    """Each query in `counts` gives that many series in the end, with the alert rules loaded."""
    checks = [{"expr": f"count({query}) or vector(0)", "eval_time": f"{MINUTES}m",
               "exp_samples": [{"labels": "{}", "value": count}]}
              for query, count in counts.items()]
    file = folder / "promtool.yml"  # JSON is YAML too
    file.write_text(json.dumps({"rule_files": [str(ALERTS)], "tests": [
        {"interval": "1m", "input_series": series, "promql_expr_test": checks}]}))
    result = subprocess.run(["promtool", "test", "rules", str(file)], capture_output=True,
                            text=True, timeout=120)
    assert result.returncode == 0, result.stdout + result.stderr
