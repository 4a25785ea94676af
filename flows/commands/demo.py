"""The `dlfm demo` command."""

from typing import Any

from flows import flags


@flags.takes(
    flags.flag("--out", "DIR", "Where to write.", default="demo-out"), *flags.CLUSTER, flags.DIRECT
)
def demo(out: str | None, **given: Any) -> dict[str, Any]:
    """Forecast a simulated grocer, choose its orders, and write a report."""
    from flows.execution import execute
    from flows.retail import DEMO
    from flows.terminal import say
    from pipeline.errors import InputError
    from pipeline.publishing import unwritable
    from pipeline.publishing.layout import SIMULATED, published_days
    from pipeline.settings import RunSettings, load_settings
    from pipeline.simulation import grocer
    from pipeline.storage import Folder

    out = (out or "demo-out").rstrip("/")
    folder = Folder(out)
    if published_days(folder) and not folder.exists(SIMULATED):
        raise InputError(f"--out {folder} holds real forecasts. Give the demo a folder of its own.")
    try:
        chain = grocer.simulate_grocer(f"{out}/{SIMULATED}")
    except (NotADirectoryError, FileExistsError, PermissionError) as error:
        raise unwritable(folder, error) from None
    size = f"{grocer.STORES} stores, {grocer.ITEMS} items, {grocer.DAYS} days"
    say(f"The data is simulated: {size}, in {out}/{SIMULATED}")
    say(
        f"In the report, look up {grocer.SEASONAL} (a season), {grocer.PROMOTED} (a promotion), "
        f"{grocer.WEIGHED} (weighed) and {grocer.OVERRIDDEN} (an override)."
    )
    say("The first run on a machine also compiles the model, which takes longer.")
    tables = ("sales", "plan", "items", "stores", "events", "stock", "overrides")
    settings = {
        **{name: getattr(chain, name) for name in tables},
        "out": out,
        "as_of": chain.last_day,
        "group": "dept",
        "covariates": ["promo"],
        "levels": ["all", "store", "store,dept"],
        "lead_time": 2,
        "review": 2,
        "refit": True,
    }
    return execute(DEMO, load_settings(RunSettings, settings | given))
