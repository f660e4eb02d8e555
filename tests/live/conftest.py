"""Tests that carry real hosts' traffic through `cuckoowall run`. The network is drawn in lab.py."""

import contextlib
import os
import subprocess

import pytest

pytest.register_assert_rewrite("connections", "hosts", "lab", "many_connections",
                               "routing_daemons", "scale_out", "sites")

from hosts import Host  # noqa: E402
from lab import ROOT, Lab  # noqa: E402
from sites import Site  # noqa: E402

os.environ["LSAN_OPTIONS"] = (f"suppressions='{ROOT}/tests/live/leaks.supp':print_suppressions=0:"
                              + os.environ.get("LSAN_OPTIONS", ""))


@pytest.fixture(scope="session")
def namespaces():
    """Skips a test where it cannot have network namespaces."""
    if os.geteuid() != 0:
        pytest.skip("needs root, for network namespaces")
    try:
        with contextlib.ExitStack() as cleanup:
            Host("probe", cleanup)
    except (OSError, subprocess.CalledProcessError) as error:
        pytest.skip(f"needs network namespaces: {error}")


def _maker(kind):
    with contextlib.ExitStack() as cleanup:
        def make(*arguments, **options):
            lab = kind(*arguments, **options)
            cleanup.callback(lab.finish)
            return lab
        yield make


@pytest.fixture
def make_lab(namespaces):
    """Makes Labs, not yet started. Afterwards each must stop cleanly, and is removed."""
    yield from _maker(Lab)


@pytest.fixture
def make_site(namespaces):
    """The same for Sites."""
    yield from _maker(Site)
