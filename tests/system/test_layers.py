"""The build refuses an include that points back up the declared order of folders."""

import pathlib
import subprocess

import pytest

TARGETS = pathlib.Path(__file__).parents[2] / "cmake/Targets.cmake"


@pytest.mark.parametrize("file, header, complaint", [
    ("top.h", "part/high/b.h", None),
    ("high/b.h", "part/low/a.h", None),
    ("low/deep/a.h", "part/low/a.h", None),
    ("low/a.h", "core/net/side.h", None),
    ("low/a.h", "part/high/b.h", "low/ may not use"),
    ("low/deep/a.cpp", "part/high/b.h", "low/ may not use"),
    ("high/b.h", "part/top.h", "high/ may not use"),
    ("other/c.h", "part/low/a.h", "part/other/ is missing"),
])
def test_includes_follow_the_order_of_folders(tmp_path, file, header, complaint):
    source = tmp_path / "part" / file
    source.parent.mkdir(parents=True)
    source.write_text(f'#include "{header}"\n')
    (tmp_path / "part/CMakeLists.txt").write_text("cuckoowall_check_folders(low high)\n")
    (tmp_path / "CMakeLists.txt").write_text(
        "cmake_minimum_required(VERSION 3.25)\nproject(layers NONE)\n"
        f'include("{TARGETS}")\nadd_subdirectory(part)\n')
    result = subprocess.run(["cmake", "-G", "Ninja", "-S", tmp_path, "-B", tmp_path / "build"],
                            capture_output=True, text=True)
    assert (result.returncode == 0) == (complaint is None), result.stderr
    assert (complaint or "") in " ".join(result.stderr.split())
