"""A date's fingerprint, by which a backfill or a retry knows that it has nothing new to publish."""

import hashlib
import json
from importlib.metadata import version

import pandas as pd

from pipeline.retail.ingest import events
from pipeline.retail.ingest.by_series import digest_of
from pipeline.retail.ingest.staging import StagedInput
from pipeline.retail.state.context import RunContext
from pipeline.retail.state.saved import model_settings
from pipeline.retail.timing import Timing
from pipeline.settings import Affects, RetailSettings


def fingerprint(
    settings: RetailSettings, staged: StagedInput, context: RunContext, digests: pd.DataFrame
) -> str:
    """A hash of all that this date's tables depend on."""
    timing, last_step = context.timing, context.as_of + settings.horizon
    days = timing.days_after(context.as_of, settings.horizon)
    plan = [staged.scan.plan.digests[day] % 2**64 for day in days]
    names = settings.affecting(Affects.FORECAST) - {"windows"}  # hashed as `window_lengths`
    chosen = settings.model_dump(include=names) | model_settings(settings)
    facts = [version("dlfm"), context.as_of, chosen, settings.window_lengths, plan]
    facts += [] if timing == Timing() else [timing.for_record()]
    facts += [staged.decisions.overrides.digest] if settings.overrides else []
    tables = [
        digests,
        *(
            events.bearing_on(dated, timing.period, timing.step_of(context.first_tick), last_step)
            for dated in (context.events, context.holidays[["day", "event"]])
        ),
        context.groups[context.in_use["item"]].reset_index(),
        *(
            context.attributes[owner].loc[ids].reset_index()
            for owner, ids in context.in_use.items()
        ),
    ]
    tables += [context.likes.reset_index()] * bool(len(context.likes))
    facts += map(digest_of, tables)
    return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()
