"""Starting, watching and ending the real processes that tests use."""

import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import httpx
import psutil

REPOSITORY = Path(__file__).parents[2]
PATIENCE = 300  # seconds; reached only when something is broken
LOOPBACK_ONLY = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"]  # for `dask`


def script(name):
    return str(Path(sys.executable).with_name(name))


def dlfm(*arguments, env=None, cwd=None):
    """Run the installed command to its end."""
    return subprocess.run(
        [script("dlfm"), *map(str, arguments)],
        env=_environment(env),
        cwd=cwd,
        capture_output=True,
        text=True,
        timeout=PATIENCE,
    )


@contextmanager
def service(command, folder, env=None):
    """A process in a session of its own, ended afterwards. `.log` is the file of its output."""
    folder.mkdir(parents=True, exist_ok=True)
    log = folder / "output.log"
    with log.open("w") as output:
        process = subprocess.Popen(
            list(map(str, command)),
            cwd=folder,
            env=_environment(env),
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            start_new_session=True,
            # A shell starts its background jobs deaf to Ctrl-C, and their children inherit that.
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
    process.log = log
    try:
        yield process
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def wait_until(condition, *processes):
    """Return the condition's first true value. Fails at once if one of the processes ends."""
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        for process in processes:
            assert process.poll() is None, process.log.read_text()
        assert time.monotonic() < deadline, [process.log.read_text() for process in processes]
        time.sleep(0.1)
    return value


def wait_for_url(url, server):
    def answers():
        with suppress(httpx.TransportError):
            return httpx.get(url, trust_env=False, verify=False).is_success

    wait_until(answers, server)


def _environment(extra):
    return os.environ | {name: str(value) for name, value in (extra or {}).items()}
