"""Work that runs beside the cycle, so that a slow database or historian holds up no estimate."""

import asyncio
from collections.abc import Callable, Coroutine
from typing import Any, Generic, TypeVar

from softsensor.live.connectors.base import in_background

Answer = TypeVar("Answer")


class Job(Generic[Answer]):
    """One piece of work at a time."""

    def __init__(self) -> None:
        self.task: asyncio.Task[Answer] | None = None

    @property
    def busy(self) -> bool:
        return self.task is not None and not self.task.done()

    def start(self, work: Coroutine[Any, Any, Answer]) -> None:
        self.task = asyncio.create_task(work)

    async def answer(self, seconds: float) -> Answer | None:
        """Return the answer, once, if it comes in time."""
        task = self.task
        if task and seconds and not task.done():
            await asyncio.wait([task], timeout=seconds)
        if task is None or not task.done():
            return None
        self.task = None
        return task.result()


async def in_thread(work: Callable[..., Answer], *arguments: object) -> Answer:
    """Do as ``asyncio.to_thread``, but so that a driver that hangs cannot keep the process from ending."""
    return await asyncio.wrap_future(in_background(work, *arguments))
