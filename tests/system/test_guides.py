"""The guides' examples are accepted by the program, and their commands print what is shown."""

import configparser
import io
import os
import re
import shlex
import subprocess
from pathlib import Path

import pytest

from capture_files import SECOND, START, Frame, pcap, udp

ROOT = Path(__file__).resolve().parents[2]
GUIDES = ["README.md", *(f"docs/{name}.md" for name in [
    "everyday", "nftables-and-pf", "deployment", "devices", "office-gateway", "bgp-edge", "cgnat",
    "ipv6-only", "applications", "floods", "operations"])]
COMPARISON = "docs/nftables-and-pf.md"


def blocks(page):
    """The page's code blocks in order, each with its language and the heading above it."""
    heading = ""
    for title, language, text in re.findall(r"^#+ ([^\n]*)|^```(\w*)\n(.*?)^```",
                                            (ROOT / page).read_text(encoding="utf-8"), re.M | re.S):
        heading = title or heading
        if text:
            yield heading, language, text


def merged(*texts):
    """One rule file, in which a later text adds its keys to an earlier one's sections."""
    parser, result = configparser.ConfigParser(interpolation=None), io.StringIO()
    for text in texts:
        parser.read_string(text)
    parser.write(result)
    return result.getvalue()


GATEWAY = next(text for _, language, text in blocks("docs/everyday.md") if language == "ini")


def steps(page):
    """The blocks that this file tests, each with the rule file that a reader has by then.

    An example that gives the inside its addresses is a whole file. Any other is an addition to the
    page's last whole file, or to the first guide's gateway. Examples without a section heading
    are test_cgnat.py's, and those of other programs are tests/live's.
    """
    whole = rules = GATEWAY
    for heading, language, text in blocks(page):
        if language == "ini":
            if not re.search(r"^\[[a-z]", text, re.M):
                continue
            if re.search(r"^(networks|address) =", text, re.M):
                whole = rules = text
            else:
                rules = merged(whole, text)
        yield heading, language, text, rules


def cases(pages, wanted):
    return [pytest.param(page, text, rules, id=f"{Path(page).stem}: {heading}")
            for page in pages for heading, language, text, rules in steps(page)
            if language == wanted]


@pytest.fixture
def save(tmp_path):
    """Writes rules.ini, and the lists that the page tells its reader to save beside it."""
    def write(page, rules):
        (tmp_path / "rules.ini").write_text(rules, encoding="utf-8")
        for _, _, text in blocks(page):
            if name := re.match(r"# (\w+\.txt)\n", text):
                (tmp_path / name[1]).write_text(text, encoding="utf-8")
    return write


@pytest.mark.parametrize("page, text, rules", cases(GUIDES, "ini"))
def test_an_example_is_accepted_without_a_warning(cuckoowall, save, page, text, rules):
    save(page, rules)
    assert cuckoowall("check", "rules.ini").stderr == ""


def session(text):
    """The commands of a console block, each with a pattern in which "..." stands for any lines."""
    for command, output in re.findall(r"^[$#] (.*)\n((?:[^$#].*\n|\n)*)", text, re.M):
        yield command, re.escape(output).replace(re.escape("...\n"), r"(.*\n)*")


@pytest.mark.parametrize("page, text, rules", [
    case for case in cases([*GUIDES, "docs/replay.md"], "console")
    if re.match(r"[$#] \S*cuckoowall (explain|replay) ", case.values[1])])
def test_a_command_prints_what_is_shown(cuckoowall, save, tmp_path, page, text, rules):
    save(page, rules)
    for folder in ["config", "samples"]:
        (tmp_path / folder).symlink_to(ROOT / folder)
    for command, pattern in session(text.replace("/etc/cuckoowall/", "")):
        output = cuckoowall(*shlex.split(command)[1:]).stdout
        assert re.fullmatch(pattern, output), output


def test_the_readme_shows_the_command_that_the_demo_runs():
    [command] = re.findall(r'^command=\((.*) "\$@"\)', (ROOT / "scripts/demo").read_text(), re.M)
    assert f"\n$ {command}\n" in (ROOT / "README.md").read_text(encoding="utf-8")


def test_the_readme_lists_every_page():
    manual = (ROOT / "README.md").read_text(encoding="utf-8").split("\n## Manual\n")[1]
    listed = set(re.findall(r"\(docs/([\w-]+\.md)\)", manual))
    assert listed == {page.name for page in ROOT.glob("docs/*.md")}


@pytest.mark.parametrize("heading, flow, line", [
    ("A stateful gateway", "tcp 192.168.1.9:4000 198.51.100.7:80", "translation 203.0.113.2:4000"),
    ("SNAT to a pool", "tcp 192.168.1.9 198.51.100.7:80", r"translation 203.0.113.(8|9|10|11):"),
    ("Port forwarding", "tcp 198.51.100.7 203.0.113.2:443", "translation .* -> 192.168.1.5:8443"),
    ("1:1 NAT", "tcp 198.51.100.7 203.0.113.25:25", "translation .* -> 192.168.1.25:25"),
    ("No NAT", "tcp 192.168.1.9 192.0.2.7:80", "translation none"),
    ("Rejecting", "tcp 192.168.1.9 198.51.100.7:25", "verdict drop, .* reset"),
    ("A block list", "udp 192.168.1.9 198.51.100.99:53", r"rule blocked \(drop\)"),
    ("SSH", "tcp 192.168.1.9 192.168.1.1:22", r"rule ssh \(allow\)"),
])
def test_an_equivalent_does_what_its_heading_says(cuckoowall, save, heading, flow, line):
    [rules] = [rules for title, language, _, rules in steps(COMPARISON)
               if language == "ini" and title.startswith(heading)]
    save(COMPARISON, rules)
    output = cuckoowall("explain", "rules.ini", *flow.split()).stdout
    assert re.search(f"^{line}", re.sub(" +", " ", output), re.M), output


def test_the_full_cone_example_admits_a_stranger_whom_the_gateway_drops(replay, save):
    page = "docs/everyday.md"
    [full_cone] = [rules for title, _, _, rules in steps(page) if title == "Full cone NAT"]
    query = Frame(udp(("192.168.1.9", 5000), ("198.51.100.7", 3478)), START)
    stranger = Frame(udp(("198.51.100.8", 6000), ("203.0.113.2", 5000)), START + SECOND)
    for rules, verdict in [(GATEWAY, "unsolicited"), (full_cone, "forward")]:
        save(page, rules)
        run = replay("--from-inside", pcap([query]), "--from-outside", pcap([stranger]))
        assert run.verdicts == ["forward", verdict]


def test_nftables_accepts_its_examples():
    alone = ["unshare", "--net", *(["--map-root-user"] if os.geteuid() != 0 else [])]
    if subprocess.run([*alone, "true"], capture_output=True).returncode != 0:
        pytest.skip("needs a network namespace")
    gateway, *additions = [text for _, language, text in blocks(COMPARISON) if language == "nft"]
    assert additions
    result = subprocess.run([*alone, "nft", "--check", "--file", "-"], capture_output=True,
                            input=gateway + "".join(additions), encoding="utf-8", timeout=60)
    assert (result.returncode, result.stderr) == (0, "")
