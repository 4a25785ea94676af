"""The `dlfm check` command."""

from dataclasses import asdict
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

from flows import flags
from flows.job_report import JobReport

if TYPE_CHECKING:
    from pipeline.checking import FileGroup


@flags.takes(
    flags.SALES,
    flags.flag(
        "--out",
        "DIR",
        "The output whose state to compare with. It is left as it is.",
        flags.Under.MAIN,
    ),
    flags.AS_OF,
    *flags.CHAIN,
    flags.OVERRIDES,
    *flags.ORDERS,
    flags.HORIZON,
    *flags.READING_SALES,
    flags.ADD,
    *flags.STRICT,
    flags.CONFIG,
)
def check(config: str | None, **given: Any) -> dict[str, Any]:
    """Show how the input is read, and what a run would warn of.

    With --out, the input is also compared with what the saved state expects, as `dlfm run` does.
    The model's flags and the horizon are then those of the last run, unless they are given.
    """
    from flows.terminal import ProgressBars, show
    from pipeline.checking import describe_files, rehearse, settings_learned_with
    from pipeline.runner import InProcessRunner
    from pipeline.settings import RunSettings, load_settings
    from pipeline.storage import Folder

    with TemporaryDirectory(prefix="dlfm-check-") as scratch:
        settings = load_settings(RunSettings, given, config, defaults={"out": scratch})
        learned_with = settings_learned_with(Folder(settings.out))
        settings = load_settings(RunSettings, given, config, {"out": scratch, **learned_with})
        tables = []
        for group in describe_files(settings):
            tables.append(asdict(group))
            others = f" and {len(group.files) - 1:,} more like it" if group.files[1:] else ""
            show(JobReport(f"{group.table}: {group.files[0]}{others}", _describe(group)))
        notes, warnings = rehearse(settings, InProcessRunner(ProgressBars()), Folder(scratch))
    if settings.out != scratch and not learned_with:
        notes.append(f"{settings.out} has no earlier night to compare with")
    show(
        report := JobReport("The input can be forecast", notes, warnings, facts={"tables": tables})
    )
    settings.stop_if_strict(warnings)
    return report.document()


def _describe(group: "FileGroup") -> list[str]:
    lines = [f"Format: {group.format}"]
    lines += [f"{name} <- {source}" for name, source in group.columns.items()]
    if group.absent:
        lines.append(f"Not found (optional; see --column): {', '.join(group.absent)}")
    if group.unused:
        lines.append(f"Not used: {', '.join(group.unused)}")
    return lines
