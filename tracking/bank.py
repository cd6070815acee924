"""Moves many channels through a span of stream time, on all cores and in bounded memory."""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import pairwise
from math import ceil

import numpy as np

from gnssrx.core.stream import SampleStream
from gnssrx.core.workers import Workers
from gnssrx.tracking.blocks import Block, BlockReader
from gnssrx.tracking.channel import Channel

BLOCK_SAMPLES = 250_000  # 1 MB: read once, and still in cache for the last channel


def advance(
    channels: Mapping[SampleStream, Sequence[Channel]],
    start_s: float,
    end_s: float,
    workers: Workers,
    block_samples: int = BLOCK_SAMPLES,
) -> None:
    """Track every segment that starts before ``end_s``; the channels stand at ``start_s``."""
    for stream, group in channels.items():
        if group:
            _advance_band(stream, group, start_s, end_s, workers, block_samples)


def _advance_band(
    stream: SampleStream,
    channels: Sequence[Channel],
    start_s: float,
    end_s: float,
    workers: Workers,
    block_samples: int,
) -> None:
    rate_hz = stream.sample_rate_hz
    count = max(ceil((end_s - start_s) * rate_hz / block_samples), 1)
    spans = list(pairwise(np.linspace(start_s, end_s, count + 1).tolist()))
    reader, blocks = BlockReader(stream), list[Block]()

    def read(from_s: float, until_s: float) -> None:
        blocks.append(reader.read(from_s, until_s))

    read(*spans[0])
    for index in range(1, count + 1):
        block = blocks.pop()
        reading = [partial(read, *span) for span in spans[index : index + 1]]
        workers.run([*reading, *(partial(channel.process, block) for channel in channels)])
