"""Running the tasks of a step on this machine's cores, or on a Dask cluster."""

from __future__ import annotations

import asyncio
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial, reduce
from itertools import islice
from typing import Any, Generic, TypeVar, cast

from d0recoil._threads import available_cores, single_threaded_blas
from d0recoil.errors import InputError, holding_warnings, import_extra, warn
from d0recoil.io.tables import close_tables
from d0recoil.parsing.tally import added

Item = TypeVar("Item")
Output = TypeVar("Output")
# Told a step's label, how many of its tasks are done, and their number if it is known.
Progress = Callable[[str, int, int | None], None]

_CONNECT_SECONDS = 10
_WAIT_FOR_WORKER_SECONDS = 600


@dataclass(frozen=True)
class _Sealed:
    """A value and the warnings behind it. It also keeps Dask from looking for tasks in tuples."""

    content: Any
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Held(Generic[Output]):
    """The result of a task, which stays on its worker. Further tasks take it as an argument."""

    future: Any

    def result(self) -> Output:
        """Fetch it, and give the warnings of the tasks that led to it."""
        sealed = self.future.result()
        warn(*sealed.warnings)
        return cast("Output", sealed.content)


def _run(*parts: Any) -> _Sealed:
    """A task: a function and its arguments, each sealed or the future of a sealed one."""
    function, *arguments = [each.result() if isinstance(each, Future) else each for each in parts]
    with holding_warnings() as found:
        warn(*(text for each in arguments for text in each.warnings))
        content = function.content(*(each.content for each in arguments))
    return _Sealed(content, tuple(found))


@dataclass(frozen=True)
class Workers:
    """Results come in the order of the tasks, so they do not depend on who computed them."""

    start: Callable[..., Any]  # `_run` with these arguments, giving a future
    slots: Callable[[], int]
    progress: Progress

    def submit(self, function: Any, *arguments: Any) -> Held[Any]:
        """Start ``function(*arguments)``. Any of them may be `Held`."""
        parts = (function, *arguments)
        return Held(self.start(*(x.future if isinstance(x, Held) else _Sealed(x) for x in parts)))

    def hold(
        self, label: str, job: Callable[..., Output], tasks: Sequence[tuple[Any, ...]]
    ) -> Iterator[Held[Output]]:
        """``job(*task)`` for each task, once it is done. Only a few are started ahead."""
        # The job travels once. As a task, unlike scattered data, it survives the loss of a worker.
        sent, pending = self.submit(_same, job), deque[Held[Output]]()
        ahead, remaining = 2 * self.slots(), iter(tasks)
        self.progress(label, 0, len(tasks))
        try:
            for done in range(1, len(tasks) + 1):
                pending += [self.submit(sent, *x) for x in islice(remaining, ahead - len(pending))]
                if (held := pending.popleft()).future.exception() is not None:
                    held.result()
                yield held
                self.progress(label, done, len(tasks))
        finally:
            for held in pending:
                held.future.cancel()

    def map(
        self, label: str, job: Callable[[Item], Output], items: Iterable[Item]
    ) -> Iterator[Output]:
        """``job(item)`` for each item, fetched."""
        return (held.result() for held in self.hold(label, job, [(item,) for item in items]))

    def sum(self, label: str, job: Callable[[Item], Output], items: Iterable[Item]) -> Output:
        """The results of `map`, added up."""
        return reduce(added, self.map(label, job, items))

    def add(self, first: Held[Output] | None, second: Held[Output]) -> Held[Output]:
        """Their sum, without fetching either."""
        return second if first is None else self.submit(added, first, second)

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
            count = workers or available_cores()
            stack.callback(close_tables)
            pool = stack.enter_context(ThreadPoolExecutor(count))
            yield Workers(partial(pool.submit, _run), lambda: count, progress)
        else:
            client = _connect(scheduler, stack)
            start = partial(_start_on_dask, client)
            yield Workers(start, lambda: max(sum(client.nthreads().values()), 1), progress)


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


def _same(job: Output) -> Output:
    return job


def _run_on_dask(*parts: Any) -> _Sealed:
    with single_threaded_blas():
        return _run(*parts)


def _start_on_dask(client: Any, *parts: Any) -> Any:
    quiet = {"distributed.admin.large-graph-warning-threshold": "10GB"}
    with import_extra("dask", "coffea").config.set(quiet):
        return client.submit(_run_on_dask, *parts, pure=False)
