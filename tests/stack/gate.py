"""A Dask worker preload that holds a run at a known point, so that a test can strike there.

While the file TEST_GATE exists, a write to an S3 path that contains its text waits. The worker
leaves its process group's number in `TEST_GATE.held`.
"""

import asyncio
import os
from contextlib import suppress
from pathlib import Path

from s3fs import S3FileSystem


def dask_setup(worker):
    gate, write = Path(os.environ["TEST_GATE"]), S3FileSystem._pipe_file

    async def held_at_gate(self, path, *arguments, **options):
        with suppress(FileNotFoundError):
            while gate.read_text() in path:
                gate.with_suffix(".held").mkdir(exist_ok=True)
                (gate.with_suffix(".held") / str(os.getpgrp())).touch()
                await asyncio.sleep(0.05)
        return await write(self, path, *arguments, **options)

    S3FileSystem._pipe_file = held_at_gate
