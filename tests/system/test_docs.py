"""The manual stays true to the tree: its lists, its examples, the tests it names and its links."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
PAGES = sorted([*ROOT.glob("README.md"), *ROOT.glob("docs/**/*.md")])


def read(path):
    return (ROOT / path).read_text(encoding="utf-8")


def prose(page):
    return re.sub(r"^```.*?^```", "", read(page), flags=re.M | re.S)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def existing_tests():
    names = set()
    for source in ROOT.glob("tests/**/*_test.cpp"):
        found = re.findall(r"^TEST(?:_[FP])?\(\s*(\w+),\s*(\w+)\)", read(source), re.M)
        names.update(f"{suite}.{name}" for suite, name in found)
    for source in ROOT.glob("tests/**/test_*.py"):
        names.update(re.findall(r"^def (test_\w+)", read(source), re.M))
    return names


def keys_in(text):
    """Each (section, key) of a rule file. [inside] and [outside] count as [interface]."""
    parts = re.split(r"^\[(\w+).*\n", text, flags=re.M)[1:]
    return {(re.sub("^(in|out)side$", "interface", section), key)
            for section, body in zip(parts[::2], parts[1::2])
            for key in re.findall(r"^(\w+) *=", body, re.M)}


def test_the_example_files_set_every_key(printed_examples):
    known = keys_in(printed_examples)
    sections = set(re.findall(r'\{"(\w+)", SectionKind::', read("config/settings.cpp")))
    assert {section for section, _ in known} == sections - {"inside", "outside"}
    files = (ROOT / "config/examples").rglob("*.ini")
    assert known - keys_in("".join(map(read, files))) == set()


# Each piece of a page's rule files is checked after these lines, unless it has an [inside].
SURROUNDINGS = {
    "rules": "[inside]\naddress = 10.0.0.1/24, 192.168.1.1/24, fd00::1/64\n"
             "[outside]\naddress = 203.0.113.2/24\n[pool spare]\naddresses = 192.0.2.1\n",
    "packets": "[inside]\nnetworks = 192.0.2.0/24\n[outside]\ngateway = 192.0.2.1\n",
    "logs": "[inside]\nnetworks = 10.0.0.0/24\n",
}


def rule_files_in(page):
    blocks = re.findall(r"^```ini\n(.*?)^```", read(f"docs/{page}.md"), re.M | re.S)
    assert blocks
    return blocks


@pytest.mark.parametrize("page", SURROUNDINGS)
def test_the_rule_files_of_a_reference_page_are_valid(page, cuckoowall, tmp_path):
    for block in rule_files_in(page):
        text = block if "[inside]" in block else SURROUNDINGS[page] + block
        (tmp_path / "rules.ini").write_text(text)
        cuckoowall("check", "rules.ini")


def test_the_routing_page_builds_one_rule_file_without_warnings(cuckoowall, tmp_path):
    (tmp_path / "rules.ini").write_text("".join(rule_files_in("routing")))
    assert cuckoowall("check", "rules.ini").stderr == ""


def test_the_table_of_alerts_has_each_alert_and_its_severity():
    shipped = re.findall(r"- alert: (\w+).*?severity: (\w+)",
                         read("packaging/monitoring/alerts.yml"), re.S)
    assert shipped
    page = read("docs/monitoring.md")
    assert re.findall(r"^\| `(Cuckoowall\w+)` \| (\w+)", page, re.M) == shipped


def test_the_table_of_drop_reasons_is_the_programs_list():
    listed = re.findall(r'^ +X\((\w+), "(.*)", "(.*)"\)', read("pipeline/types/verdict.h"), re.M)
    section = read("docs/packets.md").split("## Drop reasons")[1].replace("`", "")
    rows = [tuple(cell.strip() for cell in line.strip("|").split("|"))
            for line in section.splitlines() if line.startswith("|")]
    assert listed
    assert rows[2:] == listed


def test_the_conformance_table_names_only_tests_that_exist():
    named = set(re.findall(r"`([A-Z]\w*\.\w+|test_\w+)`", read("docs/conformance.md")))
    assert named
    assert named - existing_tests() == set()


def test_each_requirement_that_is_met_names_a_test():
    met = [line for line in read("docs/conformance.md").splitlines() if "| met |" in line]
    assert met
    assert [line for line in met if not re.search(r"`([A-Z]\w*\.|test_)\w+`", line)] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_no_relative_link_is_dead(page):
    dead = []
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)\)", prose(page)):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            dead.append(link)
    assert dead == []


@pytest.mark.parametrize("guide", ["office-gateway", "bgp-edge", "cgnat", "ipv6-only",
                                   "failover-pair", "scale-out"])
def test_a_guide_shows_each_of_its_files_as_it_is(guide):
    shown = re.findall(rf"\(\.\./config/examples/{guide}/([\w.-]+)\):\n\n```\w*\n(.*?)^```",
                       read(f"docs/{guide.removesuffix('-pair')}.md"), re.M | re.S)
    files = [(file.name, read(file)) for file in (ROOT / "config/examples" / guide).iterdir()]
    assert files
    assert sorted(shown) == sorted(files)
