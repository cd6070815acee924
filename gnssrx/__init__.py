"""A GNSS software receiver for weak signals in space.

These names are the public API; the modules behind them may change. They load on first use, so
that importing the package is quick.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gnssrx.api.receive import acquire, run, stream
    from gnssrx.core.errors import GnssrxError
    from gnssrx.core.records import Detection, Epoch, Flag, Solution
    from gnssrx.core.time import GpsTime
    from gnssrx.formats.runfile import Run, load_run
    from gnssrx.receiver.updates import Update

_HOMES = {
    "api.receive": ("acquire", "run", "stream"),
    "core.errors": ("GnssrxError",),
    "core.records": ("Detection", "Epoch", "Flag", "Solution"),
    "core.time": ("GpsTime",),
    "formats.runfile": ("Run", "load_run"),
    "receiver.updates": ("Update",),
}
__all__ = [
    "Detection", "Epoch", "Flag", "GnssrxError", "GpsTime", "Run", "Solution", "Update",
    "acquire", "load_run", "run", "stream",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
