"""The Prefect server that a command talks to: the configured one, or else an embedded one.

Prefect's own temporary server starts only once Prefect is imported, and outlives a command that
is killed. This one starts first, and ends when its standard input closes, as it does however the
command ends. Runs are recorded in Prefect's usual database.
"""

import asyncio
import gc
import os
import socket
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import IO

from pipeline.errors import OperationalError

_STARTUP_SECONDS = 300  # the first start creates the database


@contextmanager
def prefect_server(
    meanwhile: Callable[[], object] = lambda: None, schedules: bool = False
) -> Iterator[str]:
    """Point Prefect at a server that answers, and give its URL. Enter before importing Prefect.

    `meanwhile` is called while the server starts. With `schedules`, an embedded server also runs
    the UI, and the services that turn schedules into runs.
    """
    if not schedules:  # errors are told in a sentence; their tracebacks go to the flow run's log
        os.environ.setdefault("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", "CRITICAL")
    with ExitStack() as stack:
        if not os.environ.get("PREFECT_API_URL"):
            url, log = stack.enter_context(_embedded(schedules))
        meanwhile()
        from prefect.settings import PREFECT_API_URL, temporary_settings

        if configured := PREFECT_API_URL.value():  # perhaps by a profile or a prefect.toml
            stack.close()
            _check_configured(configured)
            yield configured
        else:
            _await_embedded(url, log)
            _bypass_proxies_on_loopback()
            with temporary_settings({PREFECT_API_URL: url}):
                yield url


def _check_configured(url: str) -> None:
    from prefect import get_client

    with get_client(sync_client=True) as client:
        if error := client.api_healthcheck():
            raise OperationalError(
                f"Cannot reach the Prefect server at {url} ({error}). "
                "Start it, unset PREFECT_API_URL, or run with --direct."
            )


def _bypass_proxies_on_loopback() -> None:
    bypassed = os.environ.get("no_proxy") or os.environ.get("NO_PROXY")
    if bypassed != "*":
        os.environ["no_proxy"] = ",".join(filter(None, [bypassed, "127.0.0.1"]))


@contextmanager
def _embedded(schedules: bool) -> Iterator[tuple[str, IO[bytes]]]:
    if os.name != "posix":  # where a socket cannot be handed to a child
        raise OperationalError(
            "The embedded Prefect server needs Linux or macOS. Use WSL, set PREFECT_API_URL, or "
            "run with --direct."
        )
    environment = {
        **os.environ,
        "PREFECT_UI_ENABLED": str(schedules),
        "PREFECT_UI_API_URL": "/api",
        "PREFECT_SERVER_REGISTER_BLOCKS_ON_START": "false",
        "PREFECT_SERVER_DATABASE_MIGRATE_ON_START": "false",  # `serve` does, under a lock
    }
    with tempfile.TemporaryFile() as log:
        # Bound here, so that the port is known at once and early requests wait in its queue.
        with socket.create_server(("127.0.0.1", 0)) as listener:
            port, descriptor = listener.getsockname()[1], listener.fileno()
            code = f"from {__name__} import serve; serve({descriptor}, {schedules})"
            server = subprocess.Popen(
                [sys.executable, "-P", "-c", code],
                env=environment,
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                pass_fds=[descriptor],
                process_group=0,  # out of Ctrl-C's reach, so that it can record the interruption
            )
        with server:
            yield f"http://127.0.0.1:{port}/api", log


def _await_embedded(url: str, log: IO[bytes]) -> None:
    import httpx

    try:
        httpx.get(f"{url}/health", timeout=_STARTUP_SECONDS, trust_env=False).raise_for_status()
    except httpx.HTTPError as error:
        log.seek(0)
        last_lines = log.read().decode(errors="replace").strip().splitlines()
        reason = last_lines[-1] if last_lines else error
        raise OperationalError(
            f"The embedded Prefect server did not start ({reason}). Set PREFECT_HOME to a "
            "folder that it can use, or run with --direct."
        ) from None


def serve(descriptor: int, schedules: bool) -> None:
    """Be the embedded server, in a process of its own, on the socket that it was handed."""
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    gc.disable()  # importing makes many objects and no garbage

    import filelock
    import uvicorn
    from prefect.server.api.server import create_app
    from prefect.server.database import provide_database_interface
    from prefect.settings import get_current_settings

    settings = get_current_settings()
    if settings.api.url:
        return

    async def run() -> None:
        settings.home.mkdir(parents=True, exist_ok=True)
        with filelock.FileLock(settings.home / "dlfm-database.lock"):  # commands may start together
            await provide_database_interface().create_db()
        gc.freeze()
        gc.set_threshold(100_000)
        gc.enable()
        app = create_app(ephemeral=not schedules, final=True)
        server = uvicorn.Server(uvicorn.Config(app, log_level="error"))
        await server.serve([socket.socket(fileno=descriptor)])

    asyncio.run(run())


def _exit_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)
    os._exit(0)
