"""From what the user names and states to streams of samples."""

import glob
import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from gnssrx.core.errors import GnssrxError
from gnssrx.core.files import file_size
from gnssrx.core.stream import SampleStream
from gnssrx.frontends.band import AnalyticStream
from gnssrx.frontends.layout import named_layout
from gnssrx.frontends.raw import RawStream
from gnssrx.frontends.recording import Recording, is_carrier, nearest_carrier_hz
from gnssrx.frontends.settings import MAX_SAMPLE_RATE_HZ, MIN_SAMPLE_RATE_HZ, InputSettings
from gnssrx.frontends.sources import Extent, FileSource


def open_streams(inputs: Sequence[str | Path], settings: InputSettings) -> list[SampleStream]:
    """One stream for each band of the inputs: complex, free of DC and the right way up."""
    streams: list[SampleStream] = []
    try:
        for index, name in enumerate(inputs):
            own = settings.of_input(index, len(inputs))
            for recording in describe(str(name), own):
                streams.append(open_recording(recording, own))
        if len(inputs) > 1 and len({stream.center_frequency_hz for stream in streams}) == 1:
            raise GnssrxError(
                "the inputs are all on one frequency. For several bands give each its own, as in "
                "--center-frequency 1575.42e6,1176.45e6; for one recording in several files give "
                "a pattern in quotes, such as 'part*.bin'"
            )
    except BaseException:
        for stream in streams:
            stream.close()
        raise
    return streams


def raw_stream(stream: SampleStream) -> RawStream | None:
    """The samples as they were recorded, behind a stream that `open_streams` gave."""
    while not isinstance(stream, RawStream | None):
        stream = getattr(stream, "source", None)  # type: ignore[assignment]
    return stream


def describe(name: str, settings: InputSettings) -> list[Recording]:
    """The bands of one input, as its metadata and the settings give them. Some may be unknown."""
    paths = _paths(name)
    header = settings.header_bytes
    extents = [Extent(path, header, max(0, file_size(path) - header)) for path in paths]
    return [_overridden(Recording(name, FileSource(extents)), settings)]


def _paths(name: str) -> list[Path]:
    """The file, or those that match a pattern, with part9 before part10."""
    matches = [] if os.path.lexists(name) else glob.glob(name)

    def natural(path: str) -> list[str]:
        return [part.zfill(32) if part.isdigit() else part for part in re.split(r"(\d+)", path)]

    return [Path(path) for path in sorted(matches, key=natural) or [name]]


def _overridden(recording: Recording, settings: InputSettings) -> Recording:
    layout = named_layout(settings.format[0]) if settings.format else recording.layout
    if layout is not None:
        layout = layout.rearranged(
            values=settings.values or None,
            bit_order=settings.bit_order,
            iq_order=settings.iq_order,
            swap_bytes=settings.swap_bytes,
        )
    center_hz, notes = recording.center_frequency_hz, recording.notes
    (if_hz,) = settings.if_ or (recording.if_hz,)
    if settings.center_frequency:
        (center_hz,) = settings.center_frequency
    elif settings.if_:
        center_hz = nearest_carrier_hz(center_hz)
    if if_hz and not is_carrier(center_hz) and is_carrier(center_hz + if_hz):
        # The pair is meant as the tuner's frequency and the carrier's offset from it.
        notes += (
            f"{center_hz / 1e6:.10g} MHz is taken as the tuner's frequency, since the IF of "
            f"{if_hz / 1e3:.10g} kHz leads from it exactly to a GNSS carrier",
        )
        center_hz += if_hz
    return replace(
        recording,
        layout=layout,
        sample_rate_hz=(*settings.sample_rate, recording.sample_rate_hz)[0],
        center_frequency_hz=center_hz,
        if_hz=if_hz,
        conjugate=(*settings.conjugate, recording.conjugate)[0],
        notes=notes,
    )


def open_recording(recording: Recording, settings: InputSettings) -> SampleStream:
    """The stream of a band that is fully described, cut to ``skip`` and ``duration``."""
    name, layout, rate_hz = recording.name, recording.layout, recording.sample_rate_hz
    if recording.source.size == 0:
        raise GnssrxError(f"{name} holds no samples: check the recording and --header-bytes")
    if layout is None or rate_hz is None:
        missing = ["--format"] * (layout is None) + ["--sample-rate"] * (rate_hz is None)
        raise GnssrxError(
            f"{name} has no metadata that gives {' and '.join(missing)}: state them, as in "
            f"--format ci8 --sample-rate 4e6, or let `gnssrx probe {name}` find them"
        )
    if not MIN_SAMPLE_RATE_HZ <= rate_hz <= MAX_SAMPLE_RATE_HZ:
        raise GnssrxError(
            f"{name} states a sample rate of {rate_hz:g} Hz, outside {MIN_SAMPLE_RATE_HZ:g} to "
            f"{MAX_SAMPLE_RATE_HZ:g}: give the true one with --sample-rate"
        )
    if not layout.is_complex and not 0.01 < abs(recording.folded_if_hz) / rate_hz < 0.49:
        raise GnssrxError(
            f"{name} holds real samples, whose IF cannot be {recording.if_hz:g} Hz at this rate, "
            f"where the band overlaps its mirror: give --if, or let `gnssrx probe {name}` find it"
        )
    limit = None if settings.duration is None else max(1, round(settings.duration * rate_hz))
    stream = RawStream(recording, round(settings.skip * rate_hz), limit)
    if stream.sample_count == 0:
        length_s = (
            (recording.source.size or 0) // layout.period_bytes * layout.period_samples / rate_hz
        )
        cure = f"--skip {settings.skip:g} passes its end" if length_s else "not one whole sample"
        raise GnssrxError(f"{name} is {length_s:g} s long: {cure}")
    return stream if layout.is_complex else AnalyticStream(stream, recording.folded_if_hz)
