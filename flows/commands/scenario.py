"""The `dlfm scenario` command."""

from typing import Any

from flows import flags


@flags.takes(
    flags.required("--out", "DIR", "The folder or URL of the run to start from. It is only read."),
    flags.required("--plan", "PATH", "The prices and covariates that differ from the last plan."),
    flags.required("--into", "DIR", "The folder or URL for the scenario's tables."),
    *flags.READING,
    *flags.CLUSTER,
    flags.CONFIG,
    flags.DIRECT,
)
def scenario(config: str | None, **given: Any) -> dict[str, Any]:
    """Forecast under another plan, and show what it changes.

    It needs no sales: all but the plan is as in the last run, the random numbers too.
    """
    from flows.execution import execute
    from flows.scenario import SCENARIO
    from pipeline.settings import ScenarioSettings, load_settings

    return execute(SCENARIO, load_settings(ScenarioSettings, given, config))
