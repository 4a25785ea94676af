"""The `dlfm serve` command."""

from typing import TYPE_CHECKING, Any

from flows import flags
from pipeline.errors import InputError

if TYPE_CHECKING:
    from pipeline.settings import RunSettings


@flags.takes(
    flags.SALES,
    flags.OUT,
    flags.required("--cron", "EXPR", 'When to run, such as "0 3 * * *". It needs --timezone.'),
    flags.flag(
        "--name",
        "NAME",
        "The deployment's name, one for each output.",
        flags.Under.MAIN,
        default="nightly",
    ),
    *flags.RETAIL,
    *flags.ORDERS,
    flags.LOOK_BACK,
)
def serve(cron: str | None, name: str | None, config: str | None, **given: Any) -> None:
    """Run every night, as a Prefect deployment."""
    from flows.prefect_server import prefect_server
    from flows.terminal import answer, say
    from pipeline.settings import RunSettings, load_settings

    settings = load_settings(RunSettings, given, config)
    if not cron or not settings.timezone:
        raise InputError('A schedule needs --cron and --timezone, such as "0 3 * * *" and UTC.')
    parameters = {"timezone": settings.timezone, "settings": _stored(settings)}
    with prefect_server(lambda: _check_schedule(cron, name), schedules=True) as url:
        from prefect.schedules import Cron

        from flows.serving import serve_nightly

        say(f"Running at {cron} ({settings.timezone}) through {url}. Ctrl-C stops.")
        answer({"cron": cron, "timezone": settings.timezone, "prefect_api": url})
        serve_nightly(name or "nightly", Cron(cron, timezone=settings.timezone), parameters)


def _check_schedule(cron: str, name: str | None) -> None:
    from prefect.schedules import Cron

    try:
        Cron(cron)
    except ValueError:
        raise InputError(f'--cron {cron!r} is not a cron expression such as "0 3 * * *".') from None
    if set(name or "") & set("/%&><"):
        raise InputError(f"--name {name!r}: Prefect allows none of / % & > < in a name.")


def _stored(settings: "RunSettings") -> dict[str, Any]:
    """The settings as Prefect will keep them: good in any working folder, and never secret."""
    from pipeline.databases import Database, is_database
    from pipeline.settings import Affects
    from pipeline.storage import Folder, without_credentials

    if settings.as_of or settings.refit or settings.add:
        raise InputError(
            "`as_of`, `add` and `refit` are for a single run. Remove them from --config."
        )
    values = settings.model_dump(mode="json", exclude_unset=True)
    locations = settings.affecting(Affects.SOURCE) | {"out", "delta", "database", "scheduler"}
    for field in locations & values.keys():
        if without_credentials(values[field]) != values[field]:
            raise InputError(
                f"--{field} has credentials in its URL, and Prefect would store them. "
                "Put them in the environment, such as PGPASSWORD, or in fsspec's configuration."
            )
        if is_database(values[field]):
            values[field] = str(Database.at(values[field]))
        elif field != "scheduler":
            values[field] = str(Folder(values[field]))
    return values
