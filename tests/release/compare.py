"""Replays the same traffic through two builds of cuckoowall, and reports where they differ.

It compares each frame's verdict, and the frames that it caused, byte for byte. The builds may
differ only in their choice of public endpoints and fragment identifiers, and as DELIBERATE lists.
The status is 0 if they agree, 1 if they differ, and 2 if they could not be compared.
"""

import argparse
import subprocess
import sys
import tempfile
from collections import Counter, defaultdict
from decimal import Decimal
from fnmatch import fnmatchcase
from itertools import product
from pathlib import Path
from typing import NamedTuple, Optional, Union

from outcome import POOL_TEXT, SIDES, Mappings, Output, Replay, replay
from packets import SECOND, Frame, write_pcap
from traffic import MODES, Traffic

WORKERS = (1, 3)


class Deliberate(NamedTuple):
    """A change since the release. The first three are shell patterns, for what a report shows."""
    old: str
    new: str
    frame: str  # the frame's label, or the name of its capture
    why: str


RECONNECTS = "The client of a connection that was picked up midstream may reconnect"
DELIBERATE = [
    Deliberate("tcp_state", "forward", "forward TCP SYN after the close", RECONNECTS),
    Deliberate("tcp_window", "forward", "forward TCP SYN-ACK after the close", RECONNECTS),
    Deliberate("tcp_ack", "forward", "forward TCP ACK", RECONNECTS),
]


class Input(NamedTuple):
    time: int
    label: str
    place: str  # where to find it


class Report:
    def __init__(self) -> None:
        self.verdicts: Counter[str] = Counter()
        self.deliberate: Counter[str] = Counter()
        self.differences: dict[tuple[str, str], list[tuple[Input, str]]] = defaultdict(list)

    def compare(self, inputs: list[Input], old: Replay, new: Replay) -> None:
        clock: dict[int, int] = {}
        latest = 0
        for each in inputs:
            clock[each.time] = latest = max(latest, each.time)  # the box's clock never goes back
        # Outputs are matched by timestamp, so those of a differing verdict are not compared.
        agreed = {each.time: each for each in inputs}
        verdicts: dict[int, str] = {}
        for each, was, now in zip(inputs, old.verdicts(), new.verdicts(), strict=True):
            self.verdicts[was.partition(" ")[0]] += 1
            verdicts[each.time] = was
            if was != now:
                self._note(each, was, now, "")
                agreed.pop(each.time, None)
        before, after = old.outputs(clock), new.outputs(clock)
        for time, each in agreed.items():
            if before[time] != after[time]:
                self._note(each, verdicts[time], f"{verdicts[time]}, with other output",
                           describe("old", before[time], after[time])
                           + describe("new", after[time], before[time]))

    def _note(self, frame: Input, old: str, new: str, detail: str) -> None:
        for change in DELIBERATE:
            if all(map(fnmatchcase, (old, new, frame.label), change)):
                self.deliberate[change.why] += 1
                return
        self.differences[old, new].append((frame, detail))

    def print(self) -> None:
        print(f"{self.verdicts.total()} frames. The old verdicts: {listed(self.verdicts)}")
        for why, count in self.deliberate.items():
            print(f"{count} differ deliberately: {why}")
        for (old, new), frames in self.differences.items():
            first, detail = frames[0]
            print(f"\n{old} -> {new}: {len(frames)}\n"
                  f"  among {listed(Counter(frame.label for frame, _ in frames), 6)}\n"
                  f"  first {first.place}: {first.label}{detail}")
        print(f"\n{sum(map(len, self.differences.values()))} differences")


def listed(counts: Counter[str], most: Optional[int] = None) -> str:
    return ", ".join(f"{name} ({count})" for name, count in counts.most_common(most))


def describe(build: str, outputs: list[Output], others: list[Output]) -> str:
    own = [output for output in outputs if output not in others] or outputs
    return f"\n  {build} {own[0] if own else 'sent nothing'}"


def replay_traffic(binary: Path, traffic: Traffic, workers: int, folder: Path) -> Replay:
    """Packets for a mapping must go to the port that this build picks. Replay is repeatable, so
    each pass learns the ports for the next, until the input no longer changes."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "rules.ini").write_text(traffic.rules)
    arguments: list[Union[str, Path]] = [folder / "rules.ini", "--workers", str(workers)]
    for side in SIDES:
        arguments += [f"--from-{side}", folder / f"from-{side}.pcap"]

    def frames_for(mappings: Mappings) -> dict[str, list[Frame]]:
        return {side: traffic.frames(side, mappings) for side in SIDES}

    frames = frames_for(Mappings())
    for _ in range(100):
        for side in SIDES:
            write_pcap(folder / f"from-{side}.pcap", frames[side])
        result = replay(binary, arguments, folder)
        sent, frames = frames, frames_for(result.mappings)
        if frames == sent:
            return result
    raise RuntimeError(f"{binary} picks other ports on every replay of {folder}")


def compare_traffic(builds: dict[str, Path], seed: int, folder: Path, report: Report) -> None:
    for mode in MODES:
        traffic = Traffic(seed, mode, conversations=600)
        for workers in WORKERS:
            name = f"seed-{seed}-{mode}-{workers}"
            numbers: Counter[str] = Counter()
            inputs = []
            for time, packet in traffic.packets:
                numbers[packet.side] += 1
                inputs.append(Input(time, packet.label,
                                    f"{name}, frame {numbers[packet.side]} from the {packet.side}"))
            report.compare(inputs, *(replay_traffic(binary, traffic, workers, folder / name / build)
                                     for build, binary in builds.items()))


def compare_capture(builds: dict[str, Path], capture: Path, networks: str, folder: Path,
                    report: Report) -> None:
    listing = subprocess.run(["tshark", "-nr", capture, "-Tfields", "-e", "frame.time_epoch"],
                             capture_output=True, text=True)
    if listing.returncode != 0:
        raise RuntimeError(f"cannot read {capture}: {listing.stderr.strip()}")
    times = [int(Decimal(time) * SECOND) for time in listing.stdout.split()]
    settings = {"bridge": "", "nat": f"[nat]\npool = {POOL_TEXT}\n",
                "midstream": f"[nat]\npool = {POOL_TEXT}\n[firewall]\ntcp_midstream = yes\n"}
    for mode, workers in product(settings, WORKERS):
        name = f"{capture.name}-{mode}-{workers}"
        rules = folder / name / "rules.ini"
        rules.parent.mkdir(parents=True, exist_ok=True)
        rules.write_text(f"[inside]\nnetworks = {networks}\n{settings[mode]}")
        inputs = [Input(time, capture.name, f"{name}, frame {number}")
                  for number, time in enumerate(times, 1)]
        report.compare(inputs, *(
            replay(binary, [rules, capture, "--workers", str(workers)], folder / name / build)
            for build, binary in builds.items()))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("old", type=Path, help="the released program")
    parser.add_argument("new", type=Path, help="the program to hold against it")
    parser.add_argument("--seeds", type=int, default=2, metavar="N",
                        help="rounds of random traffic, each in every mode (default: 2)")
    parser.add_argument("--capture", nargs=2, action="append", default=[],
                        metavar=("FILE", "NETWORKS"),
                        help="also replay this capture, which has these inside networks")
    parser.add_argument("--keep", type=Path, metavar="FOLDER",
                        help="keep every replay's rules, input and output there")
    options = parser.parse_args()
    if options.seeds < 1 and not options.capture:
        parser.error("there is nothing to compare without a seed or a capture")
    builds = {"old": options.old.resolve(), "new": options.new.resolve()}
    report = Report()
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.keep or Path(scratch)
        try:
            for seed in range(1, options.seeds + 1):
                compare_traffic(builds, seed, folder, report)
            for capture, networks in options.capture:
                compare_capture(builds, Path(capture), networks, folder, report)
        except (OSError, RuntimeError, subprocess.TimeoutExpired) as error:
            print(error, file=sys.stderr)
            return 2
    report.print()
    return 1 if report.differences else 0


if __name__ == "__main__":
    sys.exit(main())
