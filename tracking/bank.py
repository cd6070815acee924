"""Moves many channels through a span of stream time, on all cores and in bounded memory."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from threading import Lock

from gnssrx.core.stream import SampleStream
from gnssrx.core.workers import Workers
from gnssrx.tracking.blocks import Blocks
from gnssrx.tracking.channel import Channel

BLOCK_SAMPLES = 200_000  # 0.8 MB: read once, and still in cache for the last channel


def advance(
    channels: Mapping[SampleStream, Sequence[Channel]],
    start_s: float,
    end_s: float,
    workers: Workers,
    block_samples: int = BLOCK_SAMPLES,
) -> None:
    """Track every segment that starts before ``end_s``; the channels stand at ``start_s``."""
    # One batch for the whole span: waking a thread can take longer than a block does.
    tasks: list[Callable[[], object]] = []
    for stream, group in channels.items():
        if group:
            blocks = Blocks(stream, start_s, end_s, block_samples)
            runners = [_Runner(channel, blocks).take_block for channel in group]
            for index in range(blocks.count):
                tasks += [partial(blocks.get, index), *(runners if index else ())]
            tasks += runners
    workers.run(tasks)


class _Runner:
    """Gives a channel its blocks in order, whichever threads call."""

    def __init__(self, channel: Channel, blocks: Blocks):
        self._channel, self._blocks, self._done, self._lock = channel, blocks, 0, Lock()

    def take_block(self) -> None:
        with self._lock:
            self._channel.process(self._blocks.get(self._done))
            self._done += 1
