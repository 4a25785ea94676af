"""The `dlfm demo` command."""

from typing import Any

from flows import flags


@flags.takes(flags.flag("--out", "DIR", "Where to write (demo-out)."), *flags.CLUSTER, flags.DIRECT)
def demo(out: str | None, **given: Any) -> None:
    """Simulate a small chain, forecast it, and write a report."""
    from flows.execution import execute
    from flows.retail import DEMO
    from flows.terminal import say
    from pipeline.errors import InputError
    from pipeline.publishing import unwritable
    from pipeline.publishing.layout import SIMULATED, published_days
    from pipeline.settings import RunSettings, load_settings
    from pipeline.simulation import simulate_chain
    from pipeline.storage import Folder

    out = (out or "demo-out").rstrip("/")
    folder = Folder(out)
    if published_days(folder) and not folder.exists(SIMULATED):
        raise InputError(f"--out {folder} holds real forecasts. Give the demo a folder of its own.")
    stores, items, days = 4, 60, 420
    try:
        chain = simulate_chain(f"{out}/{SIMULATED}", stores, items, days, mishaps=True)
    except (NotADirectoryError, FileExistsError, PermissionError) as error:
        raise unwritable(folder, error) from None
    say(f"The data is simulated: {stores} stores, {items} items, {days} days, in {out}/{SIMULATED}")
    say("The first run on a machine also compiles the model, which takes longer.")
    settings = {
        **{name: getattr(chain, name) for name in ("sales", "plan", "items", "stores", "events")},
        "out": out,
        "as_of": chain.last_day,
        "group": "dept",
        "covariates": ["promo"],
        "levels": ["all", "store", "store,dept"],
        "refit": True,
    }
    execute(DEMO, load_settings(RunSettings, settings | given))
