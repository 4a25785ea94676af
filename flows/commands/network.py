"""The `dlfm network` command."""

from typing import Any

from flows import flags


@flags.takes(
    flags.required("--flows", "PATH", "Trips or counts: a file, folder, quoted glob or URL."),
    flags.required("--step", "LENGTH", "The length of a step, from 1min to 1d, such as 1h."),
    flags.OUT,
    *flags.SAMPLING,
    *flags.READING,
    *flags.CLUSTER,
    flags.flag(
        "--block-size",
        "N",
        "Pairs in one task. Lower it to use less memory.",
        flags.Under.CLUSTER,
        default=2048,
    ),
    flags.CONFIG,
    flags.KEEP_STATES,
    flags.DELTA,
    flags.DATABASE,
    *flags.STRICT,
    flags.REFIT,
    flags.DIRECT,
)
def network(config: str | None, **given: Any) -> dict[str, Any]:
    """Forecast and monitor the flows between the nodes of a network.

    The flows need an origin, a destination and a time, and a count unless each row is one trip.
    """
    from flows.execution import execute_night
    from flows.network import NETWORK
    from pipeline.settings import NetworkSettings

    return execute_night(NETWORK, NetworkSettings, given, config)
