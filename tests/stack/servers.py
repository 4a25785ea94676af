"""The services of `infra/compose.yaml`, as plain processes on loopback."""

import os
import shlex
import signal
from contextlib import ExitStack, suppress
from pathlib import Path

import fsspec
import yaml

from tests.support.postgres import postgres, program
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
        server = self.enter_context(postgres(self.folder / "postgres", "prefect"))
        database = f"postgresql+asyncpg://prefect@127.0.0.1:{server.port}/postgres"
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

    def _start(self, name, command, environment=None):
        return self.enter_context(service(command, self.folder / name, environment))


def kill(process):
    """End a service and its children as a power cut would."""
    os.killpg(process.pid, signal.SIGKILL)
    process.wait()
