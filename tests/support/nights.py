"""A tiny simulated chain for tests of the command, and what a clean run makes of it."""

from pipeline import retail
from pipeline.publishing import partition, read_record
from pipeline.runner import InProcessRunner
from pipeline.settings import RunSettings
from pipeline.simulation import simulate_chain
from pipeline.storage import Folder


def tiny_chain(folder):
    """Sales up to 2025-06-22."""
    return simulate_chain(folder, stores=2, items=6, days=40)


def run_here(sales, out, as_of=None):
    retail.run(RunSettings(sales=sales, out=out, as_of=as_of), InProcessRunner())
    return out


def tables(out, as_of):
    """Every table of a date as its commit record lists it, however it is cut into files."""
    out, found = Folder(out), {}
    for name, table in read_record(out, as_of)["tables"].items():
        parts = [partition(out, name, as_of).read_table(file["name"]) for file in table["files"]]
        found[name] = sorted((row for part in parts for row in part.to_pylist()), key=repr)
    assert found["forecasts"]
    return found


def published_bytes(out):
    """All that is published, the state included."""
    out = Folder(out)
    names = [name for name in out.sizes() if not name.startswith(("_staging", "_lock", "_undo"))]
    return {name: out.read_bytes(name) for name in names}
