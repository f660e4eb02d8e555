"""`replay` among real files, users and processes."""

import gzip
import os
import pty
import select
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path

import pytest

from capture_files import Frame, fragments, pcap, record, udp

HOST, SERVER = ("198.18.0.2", 5000), ("198.51.100.1", 53)
QUERY = udp(HOST, SERVER)
CAPTURE = pcap([QUERY, udp(SERVER, HOST)])
MEGABYTE = record(QUERY) * (2**20 // len(record(QUERY)))


@pytest.fixture
def start_piped(binary, rules, tmp_path):
    """Starts a replay of what the test then writes to it."""
    processes = []

    def start(output="out", **options):
        processes.append(subprocess.Popen(
            [binary, "replay", "rules.ini", "-", "-o", output], cwd=tmp_path,
            stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, **options))
        processes[-1].stdin.write(pcap())
        return processes[-1]
    yield start
    for process in processes:
        process.kill()
        process.wait()


def finish(process):
    process.stdin.close()
    return process.wait(timeout=120)


def in_own_mounts(script):
    """A command prefix that first runs `script` in a mount namespace of its own."""
    if subprocess.run(["unshare", "--mount", "true"], capture_output=True).returncode != 0:
        pytest.skip("needs root, to mount")
    return ["unshare", "--mount", "sh", "-ec", script, "sh"]


@pytest.mark.parametrize("kind", ["pcap", "modpcap", "pcapng"])
def test_other_formats_give_the_same_result(replay, samples, tmp_path, kind):
    subprocess.run(["editcap", "-F", kind, samples / "home.pcap", tmp_path / "copy"], check=True)
    expected = replay(samples / "home.pcap").files
    assert replay(gzip.compress((tmp_path / "copy").read_bytes())).files == expected
    with subprocess.Popen(["cat", tmp_path / "copy"], stdout=subprocess.PIPE) as cat:
        assert replay("-", stdin=cat.stdout).files == expected


def test_raw_ip_comes_out_as_ethernet(replay):
    run = replay(pcap([QUERY[14:]], link=101))
    assert run.tshark("to-outside.pcap", "ip.src") == ["203.0.113.1"]


@pytest.mark.parametrize("name", ["a,b=c d.pcap", "-x", "[1,2]", "{}%s\n", "\udcff", "x" * 255])
def test_any_file_name(replay, tmp_path, name):
    (tmp_path / name).write_bytes(CAPTURE)
    assert replay("--", name, output=f"./{name[:200]}.out").verdicts == ["forward", "forward"]


@pytest.mark.parametrize("capture, message", [
    ("missing.pcap", "No such file"),
    (".", "Is a directory"),
    ("rules.ini", "not a pcap or pcapng"),
    ("-", "standard input: it is empty"),
    (b"", "empty"),
    (CAPTURE[:10], "file header"),
    (pcap(link=105), "IEEE802_11"),
    (CAPTURE + b"\xff" * 16, "frame 3"),
], ids=lambda value: value if isinstance(value, str) else "bytes")
def test_a_bad_capture_gets_one_message_and_no_output(replay, capture, message):
    run = replay(capture, status=2)
    assert message in run.stderr and run.stderr.count("\n") == 1
    assert run.stdout == "" and not list(run.folder.glob("*"))


def test_a_cut_off_capture_is_replayed_as_far_as_it_goes(replay):
    run = replay(CAPTURE[:-1])
    assert run.verdicts == ["forward"] and "cut off at frame 2" in run.stderr


def test_an_unwritable_output(replay, tmp_path):
    assert "rules.ini" in replay(CAPTURE, output="rules.ini", status=2).stderr
    assert "-o" in replay(CAPTURE, output="", status=2).stderr
    (tmp_path / "out/verdicts.csv").mkdir(parents=True)
    assert "out/verdicts.csv: Is a directory" in replay(CAPTURE, status=2).stderr


@pytest.mark.parametrize("link", [os.link, os.symlink])
@pytest.mark.parametrize("victim, output", [
    ("in.pcap", "to-inside.pcap"), ("rules.ini", "summary.json"), ("set.txt", "events.jsonl")])
def test_an_output_never_overwrites_an_input(replay, rules, tmp_path, link, victim, output):
    rules("[set s]\nfile = set.txt\n")
    (tmp_path / "set.txt").write_text("192.0.2.0/24\n")
    (tmp_path / "in.pcap").write_bytes(CAPTURE)
    (tmp_path / "out").mkdir()
    link(tmp_path / victim, tmp_path / "out" / output)
    before = (tmp_path / victim).read_bytes()
    run = replay("in.pcap", status=2)
    assert "would overwrite" in run.stderr and run.files == {output: before}


def test_an_output_never_overwrites_standard_input(replay, tmp_path):
    before = replay(CAPTURE).files
    with open(tmp_path / "out/to-outside.pcap", "rb") as file:
        run = replay("-", stdin=file, status=2)
    assert "standard input" in run.stderr and run.files == before


@pytest.mark.parametrize("output", ["to-outside.pcap", "dropped.pcapng", "summary.json"])
def test_a_full_device_is_an_error(replay, tmp_path, output):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / output).symlink_to("/dev/full")
    run = replay(CAPTURE, status=1)
    assert f"{output}: No space left" in run.stderr and os.listdir(run.folder) == [output]


def test_a_full_disk_is_an_error_and_leaves_nothing(replay):
    script = 'mkdir out; mount -t tmpfs -o size=256k none out; trap "ls -A out" EXIT; "$@"'
    run = replay(CAPTURE + MEGABYTE, prefix=in_own_mounts(script), status=1)
    assert "No space left" in run.stderr and run.stdout == ""


def test_a_failure_leaves_an_earlier_run_whole(replay):
    before = replay(CAPTURE).files
    run = replay(CAPTURE + MEGABYTE, prefix=["prlimit", "--fsize=500000"], status=1)
    assert "File too large" in run.stderr and run.files == before


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_run_leaves_nothing_that_looks_complete(start_piped, tmp_path, number):
    process = start_piped(preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL))
    process.stdin.write(MEGABYTE)  # more than a pipe holds, so the replay is under way
    process.send_signal(number)
    assert process.wait(timeout=60) == -number
    assert {path.suffix for path in (tmp_path / "out").iterdir()} <= {".partial"}


def test_several_can_run_at_once(start_piped, tmp_path):
    processes = [start_piped(output) for output in "abc"]
    for process in processes:
        process.stdin.write(MEGABYTE)
    for process in processes:
        assert os.sched_getaffinity(process.pid) == os.sched_getaffinity(0)
    assert [finish(process) for process in processes] == [0, 0, 0]
    assert len({(tmp_path / output / "to-outside.pcap").read_bytes() for output in "abc"}) == 1


def test_it_needs_no_root_and_no_home(binary, samples):
    with tempfile.TemporaryDirectory() as folder:  # pytest's own are closed to other users
        os.chmod(folder, 0o777)
        for path in (binary, samples / "home.ini", samples / "home.pcap"):
            os.chmod(shutil.copy(path, folder), 0o755)
        nobody = {"user": 65534, "group": 65534, "extra_groups": []} if os.geteuid() == 0 else {}
        result = subprocess.run(
            [f"./{binary.name}", "replay", "home.ini", "home.pcap", "-o", "out"], cwd=folder,
            env={"HOME": "/nonexistent", "XDG_RUNTIME_DIR": "/nonexistent"}, capture_output=True,
            timeout=120, **nobody)
        assert (result.returncode, result.stderr) == (0, b"")
        assert Path(folder, "out/summary.json").stat().st_uid != 0


def test_it_needs_no_writable_run_folder(replay):
    run = replay(CAPTURE, prefix=in_own_mounts('mount -t tmpfs -o ro none /run; "$@"'))
    assert run.verdicts == ["forward", "forward"] and run.stderr == ""


def test_memory_does_not_grow_behind_a_waiting_fragment(start_piped, tmp_path):
    def resident_kilobytes_after(megabytes):
        for _ in range(megabytes):
            process.stdin.write(MEGABYTE)
        status = Path(f"/proc/{process.pid}/status").read_text()
        return int(status.split("VmRSS:")[1].split()[0])

    (tmp_path / "out").mkdir()
    (tmp_path / "out/to-outside.pcap").symlink_to("/dev/null")
    process = start_piped()
    first, last = fragments(udp(HOST, SERVER, bytes(32)))
    process.stdin.write(record(last))
    early = resident_kilobytes_after(4)
    assert resident_kilobytes_after(60) - early < 2000  # a million frames
    process.stdin.write(record(Frame(first)))
    assert finish(process) == 0
    with open(tmp_path / "out/verdicts.csv") as verdicts:
        assert [next(verdicts), next(verdicts)][1] == "1,inside,forward,,\n"


def test_a_terminal_is_shown_progress(start_piped):
    screen, terminal = pty.openpty()
    process = start_piped(stderr=terminal)
    for _ in range(1000):
        process.stdin.write(MEGABYTE[:len(record(QUERY)) * 1000])
        if select.select([screen], [], [], 0.02)[0]:
            break
    assert finish(process) == 0
    os.close(terminal)
    shown = os.read(screen, 4096)
    os.close(screen)
    assert shown.startswith(b"\rReplaying: ")
