"""Workers do not outlive their parent."""

import subprocess
import sys

import pytest

from tests.helpers import ROOT

PARENT = """
import os, time
from torch_rcc.cli.workers import spread

def work(item):
    print("working", flush=True)
    time.sleep(300)

if __name__ == "__main__":
    list(spread(work, [1, 2], jobs=2))
"""


@pytest.mark.slow
def test_workers_end_when_their_parent_is_killed(tmp_path):
    (tmp_path / "parent.py").write_text(PARENT)
    with subprocess.Popen([sys.executable, tmp_path / "parent.py"], stdout=subprocess.PIPE, cwd=ROOT) as parent:
        assert b"working" in parent.stdout.readline()
        parent.kill()
        parent.communicate(timeout=120)  # the pipe closes once no worker holds it
