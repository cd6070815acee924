"""Process a recording, or stream a live input."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from gnssrx.acquisition.survey import survey
from gnssrx.api.processing import Inputs, input_names, opened, process
from gnssrx.core.config import merge_settings
from gnssrx.core.records import Detection, Progress
from gnssrx.core.workers import available_cores
from gnssrx.formats.runfile import Run, load_run
from gnssrx.receiver.passes import Passes
from gnssrx.receiver.settings import ReceiverSettings
from gnssrx.receiver.updates import Update


def acquire(
    inputs: Inputs, *, progress: Progress | None = None, **settings: Any
) -> list[Detection]:
    """The satellites at the start of the input, as ``gnssrx acquire`` finds them."""
    stated = merge_settings(ReceiverSettings, settings)
    with opened(input_names(inputs), stated) as streams:
        threads = stated.run.threads or available_cores()
        return survey(streams, stated, stated.search, threads=threads, progress=progress)


def run(
    inputs: Inputs,
    output: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    progress: Progress | None = None,
    **settings: Any,
) -> Run:
    """Write the folder that ``gnssrx run`` writes, and return its run file's tables."""
    stated, names = merge_settings(ReceiverSettings, settings), input_names(inputs)
    with opened(names, stated) as streams:
        summary = process(
            names, streams, stated, Path(output), overwrite=overwrite, progress=progress
        )
    if not summary.complete:
        raise KeyboardInterrupt
    return load_run(output)


def stream(inputs: Inputs, **settings: Any) -> Iterator[Update]:
    """An `Update` for each epoch of a live input or a recording. Nothing is written."""
    stated = merge_settings(ReceiverSettings, settings)
    with opened(input_names(inputs), stated) as streams:
        yield from Passes(streams, stated).first.updates()
