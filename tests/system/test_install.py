"""What `cmake --install` and the Debian package give. Both are made from the build under test."""

import gzip
import json
import os
import re
import subprocess

import pytest

PAYLOAD = [
    "bin/cuckoowall",
    "lib/systemd/system/cuckoowall.service",
    "share/bash-completion/completions/cuckoowall",
    "share/cuckoowall/examples/bgp-edge/frr.conf",
    "share/cuckoowall/examples/home-gateway.ini",
    "share/cuckoowall/examples/office-gateway/rules.ini",
    "share/cuckoowall/monitoring/alerts.yml",
    "share/cuckoowall/monitoring/dashboard.json",
    "share/doc/cuckoowall/copyright",
    "share/doc/cuckoowall/manual/rules.md",
    "share/man/man5/cuckoowall.ini.5.gz",
    "share/man/man8/cuckoowall.8.gz",
]


def output_of(*command, **options):
    """Standard output of a command that must succeed without complaint."""
    result = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=300, **options)
    assert (result.returncode, result.stderr) == (0, "")
    return result.stdout


@pytest.fixture(scope="module")
def build_tree(binary):
    cache = binary.parent / "CMakeCache.txt"
    if not cache.is_file() or "CUCKOOWALL_SANITIZE:STRING=\n" not in cache.read_text():
        pytest.skip("only a plain build is installed")
    return binary.parent


@pytest.fixture(scope="module")
def prefix(build_tree, tmp_path_factory):
    folder = tmp_path_factory.mktemp("prefix")
    output_of("cmake", "--install", build_tree, "--prefix", folder)
    return folder


@pytest.fixture(scope="module")
def package(build_tree, tmp_path_factory):
    folder = tmp_path_factory.mktemp("package")
    subprocess.run(["cpack", "--config", build_tree / "CPackConfig.cmake", "-B", folder],
                   check=True, timeout=300)
    [file] = folder.glob("cuckoowall_*.deb")
    return file


@pytest.fixture(scope="module")
def options_by_command(binary):
    """What --help lists. The options that every command takes are under ""."""
    def options(*command):
        lines = re.findall(r"^  (-[-\w,]*\w)", output_of(binary, *command, "--help"), re.MULTILINE)
        return {option for line in lines for option in line.split(",")}
    commands = re.findall(r"^  ([a-z]+) ", output_of(binary, "--help"), re.MULTILINE)
    assert "replay" in commands
    return {"": options()} | {command: options(command) - options() for command in commands}


def man_page(prefix, name):
    file = prefix / "share/man" / f"man{name[-1]}" / f"{name}.gz"
    return output_of("groff", "-man", "-ww", "-Tascii", "-P-cbu", "-rLL=500n",
                     input=gzip.decompress(file.read_bytes()).decode())


def assert_works_from(prefix, folder):
    assert [name for name in PAYLOAD if not (prefix / name).is_file()] == []
    examples = prefix / "share/cuckoowall/examples"
    program = prefix / "bin/cuckoowall"
    summary = json.loads(output_of(program, "replay", examples / "home.ini", examples / "home.pcap",
                                   "--json", "-o", "out", cwd=folder))
    assert summary["forwarded"] > summary["dropped"] > 0
    assert (folder / "out/verdicts.csv").is_file()
    assert "blocked-out" in output_of(program, "explain", examples / "office.ini", "tcp",
                                      "10.0.0.9", "198.51.100.99:443", cwd=folder)


def test_an_installed_copy_works_from_any_directory(prefix, tmp_path):
    assert_works_from(prefix, tmp_path)


def test_the_package_holds_a_working_copy(package, tmp_path):
    output_of("dpkg-deb", "--extract", package, tmp_path / "root")
    assert_works_from(tmp_path / "root/usr", tmp_path)


def test_the_package_holds_and_accepts_each_example_that_the_manual_names(package, tmp_path):
    output_of("dpkg-deb", "--extract", package, tmp_path)
    examples = tmp_path / "usr/share/cuckoowall/examples"
    named = {name for page in tmp_path.glob("usr/share/doc/cuckoowall/manual/*.md")
             for name in re.findall(r"examples/([\w./-]*\w)", page.read_text(encoding="utf-8"))}
    assert "cgnat/rules.ini" in named
    assert [name for name in named if not (examples / name).exists()] == []
    key = tmp_path / "sync.key"  # which each user makes
    key.touch(mode=0o600)
    key.write_text("0123456789abcdef" * 4)
    for file in examples.rglob("*.ini"):
        text = re.sub(r"(?m)^key_file = .*", f"key_file = {key}", file.read_text())
        # `check` refuses a table that is too large for this machine's memory.
        file.write_text(re.sub(r"(?m)^(max_flows\w*) = \d+M", r"\1 = 1M", text))
        assert ": ok, " in output_of(tmp_path / "usr/bin/cuckoowall", "check", file)


def test_the_package_depends_on_real_libraries_and_drivers(package):
    depends = re.sub(r" \(.*?\)", "", output_of("dpkg-deb", "--field", package, "Depends"))
    names = depends.strip().split(", ")
    for stem in ["librte-eal", "librte-mempool-ring", "librte-net-pcap", "librte-net-af-xdp"]:
        assert any(name.startswith(stem) for name in names), stem
    assert not any(name.endswith("-dev") for name in names)
    output_of("dpkg-query", "--status", *names)


def test_the_unit_is_valid_and_hardened(prefix, unpacked, tmp_path):
    text = (prefix / "lib/systemd/system/cuckoowall.service").read_text()
    unit = tmp_path / "cuckoowall.service"
    unit.write_text(re.sub(r"(?m)^(Exec\w+)=", rf"\1={prefix}/bin/", text))
    # The targets that every service depends on, for a machine that has no systemd.
    targets = [f"{unpacked}{folder}/lib/systemd/system:" for folder in ["/usr", ""]]
    environment = os.environ | {"SYSTEMD_UNIT_PATH": "".join(targets)}
    assert output_of("systemd-analyze", "verify", "--man=no", unit, env=environment) == ""
    output_of("systemd-analyze", "security", "--offline=yes", "--threshold=45", unit,
              env=environment)
    pages = {f"man{section}/{name}.{section}.gz"
             for name, section in re.findall(r"man:(\S+)\((\d)\)", text)}
    manuals = prefix / "share/man"
    assert pages == {str(page.relative_to(manuals)) for page in manuals.glob("*/*")}


def test_the_man_page_has_exactly_the_commands_and_options(prefix, options_by_command):
    page = man_page(prefix, "cuckoowall.8")
    parts = re.split(r"(?m)^(?:   )?(\w.*)\n", page)[1:]
    tags = {heading.split()[0]: set(re.findall(r"(?m)(?:^ {7}|, )(--?[a-zA-Z][-a-z]*)", text))
            for heading, text in zip(parts[::2], parts[1::2])}
    documented = {word: tags[word] for word in tags if re.fullmatch("[a-z]+", word)}
    documented[""] = tags["OPTIONS"]
    for heading, commands in re.findall(r"(?m)^([A-Z]+).*\n +These are for (.*?)\.", page):
        for command in re.split(", | and ", commands):
            documented[command] |= tags[heading]
    assert documented == options_by_command


def test_the_rule_file_page_has_every_key(prefix, printed_examples):
    page = man_page(prefix, "cuckoowall.ini.5")
    tags = re.findall(r"(?m)^ {7}(\w+) \((?:default|required)", page)
    assert set(tags) == set(re.findall(r"(?m)^(\w+) = ", printed_examples))


def test_completion_offers_every_command_and_option(prefix, options_by_command):
    def complete(*words):
        script = """source "$0"; COMP_WORDS=("$@"); COMP_CWORD=$(($# - 1))
                    _cuckoowall "$1" "${@: -1}" "${@: -2:1}"; echo "${COMPREPLY[@]}" """
        return set(output_of("bash", "-c", script,
                             prefix / "share/bash-completion/completions/cuckoowall",
                             prefix / "bin/cuckoowall", *words).split())

    assert complete("") == set(options_by_command) - {""}
    assert complete("-v", "rep") == {"replay"}
    for command in complete(""):
        assert complete(command, "-") >= options_by_command[command] | {"--help"}
    assert complete("flows", "--protocol", "t") == {"tcp"}
    for command, option in [("flows", "--kind"), ("hosts", "--sort")]:
        usage = re.sub(r" \(.*?\)", "", output_of(prefix / "bin/cuckoowall", command, "--help"))
        [choices] = re.findall(rf"(?m)^  {option} \w+ +(.*)", usage)
        assert complete(command, option, "") == set(re.split(", | or ", choices))
    assert complete("check", "") == set()  # left to the shell, which offers files
    assert complete("run", "rules.ini", "--", "-") == set()
    assert complete("check", "--eal", "-") == set()
