"""The services of `infra/compose.yaml`, as plain processes on loopback."""

import os
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
from contextlib import ExitStack, suppress
from glob import glob
from pathlib import Path

import fsspec
import pytest
import yaml

from tests.support.processes import (
    LOOPBACK_ONLY,
    REPOSITORY,
    free_port,
    script,
    service,
    wait_for_url,
    wait_until,
)

COMPOSE = REPOSITORY / "infra" / "compose.yaml"
SERVICES = yaml.safe_load(COMPOSE.read_text())["services"]

_PACKAGES = {"postgres": "postgresql", "weed": "seaweedfs", "docker-compose": "docker-compose"}
_NOBODY = 65534


def program(name):
    """The path of a program, or a failure that says how to get it."""
    path = os.pathsep.join([os.environ["PATH"], *sorted(glob("/usr/lib/postgresql/*/bin"))])
    if found := shutil.which(name, path=path):
        return Path(found).resolve()
    debian = ", or `apt-get install postgresql`" * (name == "postgres")
    pytest.fail(
        f"`{name}` is not installed. Get it with `micromamba create -p DIR -c conda-forge "
        f"{_PACKAGES[name]}` and put DIR/bin on the PATH{debian}.",
        pytrace=False,
    )


def command_of(name, **replacements):
    """A service's command as compose.yaml has it, with other values for some flags."""
    first, *words = shlex.split(SERVICES[name]["command"])
    for flag, value in replacements.items():
        words[words.index(f"--{flag}") + 1] = value
    return [script(first), *words]


class Stack(ExitStack):
    """PostgreSQL, Prefect, SeaweedFS, a Dask scheduler and two workers."""

    def __init__(self, folder):
        super().__init__()
        self.folder, self.gate = folder, folder / "gate"
        self.scheduler = f"tcp://127.0.0.1:{free_port()}"
        self.prefect = f"http://127.0.0.1:{free_port()}/api"
        self.workers = {}
        self._store_ports = {
            f"-{server}.port{kind}": free_port()
            for server in ("master", "volume", "filer", "s3")
            for kind in ("", ".grpc")
        } | {"-s3.port": os.environ["AWS_ENDPOINT_URL"].rpartition(":")[2]}

    def start_store(self):
        _, *words = shlex.split(SERVICES["s3"]["command"])
        (data := self.folder / "s3").mkdir(exist_ok=True)
        here = {"-dir": data, "-ip": "127.0.0.1", "-ip.bind": "127.0.0.1", "-s3.port.iceberg": 0}
        here |= {"-volume.max": 100, "-volume.minFreeSpace": 0}  # so that little disk will do
        flags = [f"{flag}={value}" for flag, value in (here | self._store_ports).items()]
        self.store = self._start("weed", [program("weed"), "server", *words, *flags])

        def takes_writes():
            with suppress(Exception):
                s3 = fsspec.filesystem("s3", use_listings_cache=False)
                s3.makedirs("dlfm", exist_ok=True)
                s3.pipe_file("dlfm/ready", b"x" * 10_000)
                return True

        wait_until(takes_writes, self.store)

    def start_prefect(self):
        port = self.prefect.split(":")[2].removesuffix("/api")
        database = f"postgresql+asyncpg://prefect@127.0.0.1:{self._start_postgres()}/postgres"
        settings = SERVICES["prefect"]["environment"] | {
            "PREFECT_SERVER_DATABASE_CONNECTION_URL": database,
            "PREFECT_API_URL": self.prefect,
            "PREFECT_HOME": self.folder / "prefect",
        }
        command = command_of("prefect", host="127.0.0.1", port=port)
        wait_for_url(f"{self.prefect}/health", self._start("prefect", command, settings))

    def start_dask(self):
        port = self.scheduler.rpartition(":")[2]
        self._start("scheduler", [*command_of("scheduler", port=port), *LOOPBACK_ONLY])
        for _ in range(SERVICES["worker"]["deploy"]["replicas"]):
            self.start_worker()

    def start_worker(self):
        dask, worker, _, *flags = command_of("worker")
        preload = ["--preload", Path(__file__).with_name("gate.py")]
        command = [dask, worker, self.scheduler, *flags, *LOOPBACK_ONLY, *preload]
        process = self._start(f"worker-{len(self.workers)}", command, {"TEST_GATE": self.gate})
        self.workers[process.pid] = process
        wait_until(lambda: "Registered to" in process.log.read_text(), process)

    def _start_postgres(self):
        """PostgreSQL will not run as root, and nobody else can enter pytest's folders."""
        programs, port = program("postgres").parent, free_port()
        data = self.enter_context(tempfile.TemporaryDirectory(prefix="dlfm-postgres-"))
        as_user = []
        if os.geteuid() == 0:
            os.chown(data, _NOBODY, _NOBODY)
            code = f"import os, sys; os.chdir('/'); os.setuid({_NOBODY}); "
            as_user = [sys.executable, "-c", code + "os.execv(sys.argv[1], sys.argv[1:])"]
        initdb = [programs / "initdb", data, "-U", "prefect", "-A", "trust", "-E", "UTF8", "-N"]
        subprocess.run([*as_user, *initdb], check=True, capture_output=True)
        command = [programs / "postgres", "-D", data, "-h", "127.0.0.1", "-p", port, "-k", data]
        server = self._start("postgres", [*as_user, *command])
        self.callback(server.wait)
        self.callback(server.send_signal, signal.SIGINT)  # its children are in groups of their own
        wait_until(lambda: "ready to accept" in server.log.read_text(), server)
        return port

    def _start(self, name, command, environment=None):
        return self.enter_context(service(command, self.folder / name, environment))


def kill(process):
    """End a service and its children as a power cut would."""
    os.killpg(process.pid, signal.SIGKILL)
    process.wait()
