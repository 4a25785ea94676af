"""A slice of `benchmarks/faults.py`: one fault in each command, on each kind of storage."""

import subprocess
import sys

from tests.support.processes import REPOSITORY


def test_seeded_faults_do_no_harm():
    command = [sys.executable, "-m", "benchmarks.faults", "--faults", "18", "--seed", "1"]
    result = subprocess.run(command, cwd=REPOSITORY, capture_output=True, text=True)
    assert result.stdout.endswith("0 of 18 faults did harm\n"), result.stdout + result.stderr
    assert result.returncode == 0
