"""Running the tasks of a step on this machine's cores, or on a Dask cluster."""

from __future__ import annotations

import asyncio
import operator
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sized
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, TypeVar

from d0recoil._threads import single_threaded_blas
from d0recoil.errors import InputError, import_extra

Item = TypeVar("Item")
Output = TypeVar("Output")
# Told a step's label, how many of its tasks are done, and their number if it is known.
Progress = Callable[[str, int, int | None], None]

_CONNECT_SECONDS = 10
_WAIT_FOR_WORKER_SECONDS = 600


@dataclass(frozen=True)
class Workers:
    """Results come in the order of the tasks, so they do not depend on who computed them."""

    submitter: Callable[[Callable[[Any], Any]], Callable[[Any], Any]]
    slots: Callable[[], int]
    progress: Progress

    def map(
        self,
        label: str,
        job: Callable[[Item], Output],
        items: Iterable[Item],
        total: int | None = None,
    ) -> Iterator[Output]:
        """``job(item)`` for each item. Only a few items and results are held at a time."""
        total = len(items) if isinstance(items, Sized) else total
        submit, pending, done = self.submitter(job), deque[Any](), 0
        ahead = 2 * self.slots()
        self.progress(label, 0, total)
        remaining = iter(items)
        try:
            while True:
                while len(pending) < ahead and (item := next(remaining, pending)) is not pending:
                    pending.append(submit(item))
                if not pending:
                    break
                yield pending.popleft().result()
                done += 1
                self.progress(label, done, total)
        finally:
            for future in pending:
                future.cancel()
        self.progress(label, done, done)

    def sum(
        self,
        label: str,
        job: Callable[[Item], Output],
        items: Iterable[Item],
        total: int | None = None,
    ) -> Output:
        """The results of `map`, added up."""
        return reduce(operator.add, self.map(label, job, items, total))

    @contextmanager
    def step(self, label: str) -> Iterator[None]:
        """Announce work that is done here and in one piece."""
        self.progress(label, 0, None)
        yield
        self.progress(label, 1, 1)


@contextmanager
def open_workers(
    workers: int | None = None, scheduler: Any = None, progress: Progress | None = None
) -> Iterator[Workers]:
    """Threads, one for each core by default; or the cluster of a Dask address or client."""
    if workers is not None and (workers < 1 or scheduler is not None):
        raise InputError("Give a number of workers of 1 or more, or a scheduler, but not both.")
    progress = progress or (lambda *_: None)
    with ExitStack() as stack:
        stack.enter_context(single_threaded_blas())
        if scheduler is None:
            count = workers or _cores()
            submit: Any = stack.enter_context(ThreadPoolExecutor(count)).submit
            yield Workers(lambda job: partial(submit, job), lambda: count, progress)
        else:
            client = _connect(scheduler, stack)
            yield Workers(
                partial(_dask_submitter, client),
                lambda: max(sum(client.nthreads().values()), 1),
                progress,
            )


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


async def _greet(distributed: Any, address: str) -> None:
    """A Client waits for ever on a port that is open but no scheduler's, such as the dashboard."""
    security = distributed.Security().get_connection_args("client")
    try:
        async with asyncio.timeout(_CONNECT_SECONDS):
            connection = await distributed.comm.connect(address, _CONNECT_SECONDS, **security)
    except TimeoutError:
        raise OSError(f"no scheduler answers within {_CONNECT_SECONDS:g} s") from None
    await connection.close()


def _connect(scheduler: Any, stack: ExitStack) -> Any:
    distributed = import_extra("distributed", "coffea")
    try:
        client = scheduler
        if not isinstance(scheduler, distributed.Client):
            if not scheduler:  # Dask would start a cluster of its own
                raise ValueError("the address is empty")
            if isinstance(scheduler, str):
                with ThreadPoolExecutor(1) as aside:  # a notebook's own thread has a loop already
                    aside.submit(asyncio.run, _greet(distributed, scheduler)).result()
            client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
            stack.enter_context(client)
        client.wait_for_workers(1, timeout=_WAIT_FOR_WORKER_SECONDS)
    except (OSError, ValueError) as error:
        raise InputError(
            f"The Dask scheduler {scheduler!r} cannot be used ({error}). Check its address, and "
            "that it has a worker."
        ) from error
    return client


@dataclass(frozen=True)
class _Sealed:
    """Keeps Dask from looking for tasks inside tuples and lists."""

    content: Any


def _hold(job: _Sealed) -> _Sealed:
    return job


def _run(job: _Sealed, item: _Sealed) -> Any:
    with single_threaded_blas():
        return job.content(item.content)


def _dask_submitter(client: Any, job: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def submit(function: Any, *arguments: Any) -> Any:
        quiet = {"distributed.admin.large-graph-warning-threshold": "10GB"}
        with import_extra("dask", "coffea").config.set(quiet):
            return client.submit(function, *arguments, pure=False)

    # The job travels once. As a task, unlike scattered data, it survives the loss of any worker.
    held = submit(_hold, _Sealed(job))
    return lambda item: submit(_run, held, _Sealed(item))
