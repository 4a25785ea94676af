import subprocess
import sys

ON_A_FULL_DISK = """
import errno, pathlib
from flows.cli import main

def full(*_):
    raise OSError(errno.ENOSPC, "No space left on device")

pathlib.Path.write_bytes = full
main()
"""


def test_a_full_disk_is_named_with_a_remedy(tmp_path):
    (tmp_path / "_runs").mkdir()
    command = [sys.executable, "-c", ON_A_FULL_DISK, "rollback", "--out", tmp_path]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 1
    assert result.stderr.startswith(f"Error: The disk is full at {tmp_path}/")
    assert "Make room" in result.stderr
