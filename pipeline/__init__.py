"""Tables in, tables out: reading, the stages of a run, state and publishing.

Only the names here are public. The modules below may change in any release.
"""

from typing import TYPE_CHECKING, Any

from dlfm.namesakes import give_way
from pipeline.errors import InputError

if TYPE_CHECKING:
    from pipeline.notebook import backtest, explain, forecast, read_latest, scenario
else:  # every command and worker imports this package, and most need none of the functions

    def __getattr__(name: str) -> Any:
        if name not in __all__:
            raise AttributeError(f"module 'pipeline' has no attribute {name!r}")
        from pipeline import notebook

        return getattr(notebook, name)

    def __dir__() -> list[str]:
        return __all__


__all__ = ["InputError", "backtest", "explain", "forecast", "read_latest", "scenario"]

give_way(__name__)
