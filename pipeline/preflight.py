"""Checks on an existing cluster's workers, made before any work starts."""

import hashlib
import platform
import uuid
from collections.abc import Mapping, Sequence
from functools import cache
from importlib.metadata import version
from pathlib import Path

from distributed import Client

from pipeline.errors import ClusterError
from pipeline.publishing import layout, unwritable
from pipeline.storage import Folder, retried

_LEAST_MEMORY = 384 * 2**20  # bytes; Dask pauses a worker at 80% of its limit


def check_workers(client: Client, out: Folder, inputs: Sequence[Folder]) -> list[str]:
    """Check that every worker runs the driver's code, and sees the same files by the same names.

    Gives a notice for each way in which their arithmetic may differ.
    """
    _check_memory(client)
    _check_code(client)
    probe = out / layout.LOCK / f"probe-{uuid.uuid4().hex}"
    try:
        probe.write_bytes("driver", b"")
    except (NotADirectoryError, FileExistsError, FileNotFoundError, PermissionError) as error:
        raise unwritable(out, error) from None
    try:
        present = [location for location in inputs if _is_there(location)]
        answers = client.run(_storage_problem, out, probe, present, on_error="return")
    finally:
        probe.remove()
    for worker, answer in sorted(answers.items()):
        if answer is not None:
            problem = answer if isinstance(answer, str) else f"cannot use the storage ({answer!r})"
            raise ClusterError(
                f"The worker at {worker} {problem}. Workers need the same mounts and "
                "credentials as this command; or use an object store, such as s3://."
            )
    return describe_differences([_arithmetic(), *client.run(_arithmetic).values()])


def describe_differences(machines: Sequence[Mapping[str, str]]) -> list[str]:
    """What differs between machines that can move a quantile by a unit."""
    return [
        f"The machines differ in {name} ({', '.join(values)}), so the last digits and some "
        "quantiles may depend on which of them does a task"
        for name in machines[0]
        if len(values := sorted({machine[name] for machine in machines})) > 1
    ]


def _arithmetic() -> dict[str, str]:
    from llvmlite.binding import get_host_cpu_features

    features = get_host_cpu_features()
    vectors = next((name for name in ("avx512f", "avx2") if features.get(name)), "")
    libraries = {name: version(name) for name in ("numba", "numpy", "scipy", "scikit-learn")}
    return {"processor": f"{platform.machine()} {vectors}".strip(), **libraries}


def _check_memory(client: Client) -> None:
    """The libraries alone would pause such a worker for good, and the run would hang."""
    for worker, about in sorted(client.scheduler_info(n_workers=-1)["workers"].items()):
        if 0 < (about["memory_limit"] or 0) < _LEAST_MEMORY:
            raise ClusterError(
                f"The worker at {worker} may use only {about['memory_limit'] / 2**20:.0f} MiB. "
                "Start it with --memory-limit 2GiB or more."
            )


def _check_code(client: Client) -> None:
    remedy = "Install the same dlfm everywhere, and restart the workers."
    # The first question needs no dlfm on the worker.
    for worker, theirs in sorted(client.run(version, "dlfm", on_error="return").items()):
        if theirs != version("dlfm"):
            has = f"dlfm {theirs}" if isinstance(theirs, str) else "no dlfm"
            raise ClusterError(
                f"The worker at {worker} has {has}, and this is version {version('dlfm')}. {remedy}"
            )
    for worker, theirs in sorted(client.run(_source_hash, on_error="return").items()):
        if theirs != _source_hash():
            raise ClusterError(f"The worker at {worker} has another build of dlfm. {remedy}")


@cache  # a worker keeps running the code it first imported, whatever is installed later
def _source_hash() -> str:
    """A hash of the source, since two installations can differ under one version number."""
    root = Path(__file__).parent.parent
    files = sorted(file for name in ("dlfm", "pipeline") for file in (root / name).rglob("*.py"))
    source = "".join(file.read_text(encoding="utf-8") for file in files)
    return hashlib.sha256(source.encode()).hexdigest()


def _storage_problem(out: Folder, probe: Folder, inputs: Sequence[Folder]) -> str | None:
    if not probe.exists("driver"):
        return f"cannot see {out}"
    probe.write_bytes(uuid.uuid4().hex, b"")
    return next((f"cannot see {location}" for location in inputs if not _is_there(location)), None)


def _is_there(location: Folder) -> bool:
    try:
        return location.exists() or bool(retried(location.fs.glob, location.path()))
    except PermissionError:
        return False
