"""Fixtures for the tests that run the built program, which $CUCKOOWALL names."""

import csv
import json
import os
import re
import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path

import pytest

from capture_files import read_pcap

ROOT = Path(__file__).resolve().parents[2]
NAT_RULES = "[inside]\nnetworks = 198.18.0.0/24\n[nat]\npool = 203.0.113.1\n"


@pytest.fixture(scope="session")
def binary():
    path = Path(os.environ.get("CUCKOOWALL", ROOT / "build/cuckoowall")).resolve()
    assert path.is_file(), f"{path} is missing: run scripts/build"
    return path


@pytest.fixture(scope="session")
def samples():
    return ROOT / "samples"


@pytest.fixture
def cuckoowall(binary, tmp_path):
    """Runs the program in the test's folder, and checks its exit status."""
    def run(*arguments, status=0, prefix=(), **options):
        options.setdefault("stdin", subprocess.DEVNULL)
        options.setdefault("stdout", subprocess.PIPE)
        result = subprocess.run([*prefix, binary, *arguments], cwd=tmp_path, timeout=120,
                                stderr=subprocess.PIPE, encoding="utf-8", errors="replace",
                                **options)
        assert result.returncode == status, result.stderr
        return result
    return run


@pytest.fixture
def rules(tmp_path):
    """Writes rules.ini: a NAT for 198.18.0.0/24, ending in its [nat] section, and then `more`."""
    def write(more=""):
        (tmp_path / "rules.ini").write_text(NAT_RULES + more, encoding="utf-8")
    write()
    return write


@pytest.fixture
def printed_examples(cuckoowall, tmp_path):
    """`check --print` of all the example files, which shows every key of their sections."""
    printed = ""
    for file in shutil.copytree(ROOT / "config/examples", tmp_path / "examples").rglob("*.ini"):
        # `check` refuses a table that is too large for this machine's memory.
        file.write_text(re.sub(r"(?m)^(max_flows\w*) = \d+M", r"\1 = 1M", file.read_text()))
        printed += cuckoowall("check", "--print", file).stdout
    return printed


@dataclass
class Replayed:
    folder: Path
    stdout: str
    stderr: str

    @property
    def rows(self):
        with open(self.folder / "verdicts.csv", newline="", encoding="utf-8") as file:
            return list(csv.reader(file))[1:]

    @property
    def verdicts(self):
        """For each frame, its reason if it was dropped, or else its verdict."""
        return [reason or verdict for _, _, verdict, reason, *_ in self.rows]

    @property
    def summary(self):
        return json.loads((self.folder / "summary.json").read_bytes())

    @property
    def files(self):
        return {path.name: path.read_bytes() for path in self.folder.iterdir()}

    def sent_to(self, interface):
        return read_pcap(self.folder / f"to-{interface}.pcap")

    def tshark(self, name, field, *options):
        command = ["tshark", "-n", "-r", self.folder / name, "-T", "fields", "-e", field, *options]
        result = subprocess.run(command, capture_output=True, encoding="utf-8", check=True)
        return result.stdout.splitlines()


@pytest.fixture
def replay(cuckoowall, rules, tmp_path):
    """Runs `replay`. An argument of bytes is the contents of a capture."""
    def run(*arguments, rule_file="rules.ini", output="out", **options):
        words = list(arguments)
        for index, contents in enumerate(words):
            if isinstance(contents, bytes):
                words[index] = f"capture{index}"
                (tmp_path / words[index]).write_bytes(contents)
        result = cuckoowall("replay", rule_file, "-o", output, *words, **options)
        return Replayed(tmp_path / output, result.stdout, result.stderr)
    return run
