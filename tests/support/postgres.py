"""A real PostgreSQL on loopback."""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from glob import glob
from pathlib import Path

import pytest

from tests.support.processes import free_port, service, wait_until

_PACKAGES = {"postgres": "postgresql", "weed": "seaweedfs", "docker-compose": "docker-compose"}
_NOBODY = 65534


def program(name):
    """The path of a program, or a failure that says how to get it."""
    path = os.pathsep.join([*glob("/usr/lib/postgresql/*/bin"), os.environ["PATH"]])
    if found := shutil.which(name, path=path):
        return Path(found).resolve()
    if name not in _PACKAGES:
        pytest.fail(f"`{name}` is not on the PATH. Run `make test-stack`.", pytrace=False)
    debian = ", or `apt-get install postgresql`" * (name == "postgres")
    pytest.fail(
        f"`{name}` is not installed. Get it with `micromamba create -p DIR -c conda-forge "
        f"{_PACKAGES[name]}` and put DIR/bin on the PATH{debian}.",
        pytrace=False,
    )


@contextmanager
def postgres(folder, user, password=None):
    """Gives the server's process, with its `port`. Without a password it trusts anyone."""
    # PostgreSQL will not run as root, and nobody else can enter pytest's folders.
    programs, port, as_user = program("postgres").parent, free_port(), []
    with tempfile.TemporaryDirectory(prefix="dlfm-postgres-") as home:
        if os.geteuid() == 0:
            os.chown(home, _NOBODY, _NOBODY)
            code = f"import os, sys; os.chdir('/'); os.setuid({_NOBODY}); "
            as_user = [sys.executable, "-c", code + "os.execv(sys.argv[1], sys.argv[1:])"]
        data, secret = Path(home, "data"), Path(home, "password")
        secret.write_text(password or "")
        access = ["-A", "scram-sha-256", "--pwfile", secret] if password else ["-A", "trust"]
        initdb = [programs / "initdb", data, "-U", user, *access, "-E", "UTF8", "-N"]
        subprocess.run([*as_user, *initdb], check=True, capture_output=True)
        command = [programs / "postgres", "-D", data, "-h", "127.0.0.1", "-p", port, "-k", data]
        with service([*as_user, *command], folder) as server:
            try:
                wait_until(lambda: "ready to accept" in server.log.read_text(), server)
                server.port = port
                yield server
            finally:
                server.send_signal(signal.SIGINT)  # its children are in groups of their own
                server.wait()
