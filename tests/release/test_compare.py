"""The comparison must let a build's free choices pass, and notice everything else."""

import os
import shutil
from pathlib import Path

import pytest

import compare
from outcome import POOL, SIDES, Replay
from packets import UDP, checksum, patched, read_pcap, write_pcap
from traffic import Traffic

BINARY = Path(os.environ.get("CUCKOOWALL", Path(__file__).parents[2] / "build/cuckoowall"))
TRAFFIC = Traffic(1, "address-and-port", conversations=300)
INPUTS = [compare.Input(time, packet.label, "") for time, packet in TRAFFIC.packets]


def differences(old, new):
    report = compare.Report()
    report.compare(INPUTS, old, new)
    return {pair: len(frames) for pair, frames in report.differences.items()}


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return compare.replay_traffic(BINARY, TRAFFIC, 3, tmp_path_factory.mktemp("original"))


@pytest.fixture
def copy(original, tmp_path):
    return Replay(shutil.copytree(original.folder, tmp_path / "copy"))


def test_other_ports_and_fragment_identifiers_are_no_difference(original, tmp_path):
    other = compare.replay_traffic(BINARY, TRAFFIC, 2, tmp_path)
    for side in SIDES:
        name = f"to-{side}.pcap"
        assert (other.folder / name).read_bytes() != (original.folder / name).read_bytes()
    assert differences(original, other) == {}


def swapped(data, one, other):
    """Swaps two 16-bit words, which leaves a checksum over both as right as it was."""
    return patched(patched(data, one, data[other:other + 2]), other, data[one:one + 2])


def with_header(data, at, new):
    data = patched(patched(data, at, new), 24, bytes(2))
    return patched(data, 24, checksum(data[14:34]))


WHOLE, LAST_FRAGMENT = b"\0\0", b"\0\x08"


@pytest.mark.parametrize("fragment, damage", [
    (WHOLE, lambda data: []),
    (WHOLE, lambda data: [data, data]),
    (WHOLE, lambda data: [swapped(data, 42, 44)]),
    (WHOLE, lambda data: [swapped(data, 34, 40)]),
    (WHOLE, lambda data: [patched(data, 24, b"\1\2")]),
    (WHOLE, lambda data: [patched(data, 40, b"\1\2")]),
    (WHOLE, lambda data: [with_header(data, 22, b"\x3f")]),
    (WHOLE, lambda data: [with_header(data, 18, b"\1\2")]),
    (LAST_FRAGMENT, lambda data: [with_header(data, 18, b"\1\2")]),
    (LAST_FRAGMENT, lambda data: [with_header(data, 26, POOL[POOL.index(data[26:30]) - 1])]),
], ids=["lost", "doubled", "data", "port", "IP checksum", "UDP checksum", "TTL", "identifier",
        "fragment identifier", "fragment source"])
def test_one_wrong_frame_is_a_difference(original, copy, fragment, damage):
    frames = read_pcap(copy.folder / "to-outside.pcap")
    at = next(index for index, (_, data, _) in enumerate(frames) if data[42:44] != data[44:46]
              and data[26:30] in POOL and data[23] == UDP and data[20:22] == fragment)
    frames[at:at + 1] = [frames[at]._replace(data=data) for data in damage(frames[at].data)]
    write_pcap(copy.folder / "to-outside.pcap", frames)
    assert differences(original, copy).keys() == {("forward", "forward, with other output")}


def test_another_verdict_is_a_difference_unless_it_is_listed(original, copy, monkeypatch):
    verdicts = copy.folder / "verdicts.csv"
    verdicts.write_text(verdicts.read_text().replace("no_ports", "rule", 2))
    monkeypatch.setattr(compare, "DELIBERATE", [compare.Deliberate("no_ports", "*", "*UDP", "")])
    assert differences(original, copy) == {("no_ports", "rule"): 2}
    monkeypatch.setattr(compare, "DELIBERATE", [compare.Deliberate("no_ports", "*", "*GRE", "")])
    assert differences(original, copy) == {}
