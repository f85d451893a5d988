"""Ending promptly, with nothing half written, on Ctrl-C or a batch system's signal."""

from __future__ import annotations

import os
import signal
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from d0recoil._writing import abandon_outputs

_SIGNALS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)
]
_GRACE_SECONDS = 0.7
_SHOW_CURSOR = b"\x1b[?25h\n"  # which the progress bars hide


@contextmanager
def stopping_cleanly() -> Iterator[None]:
    """For the rest of the process, let a signal end it with the status 128 + its number.

    The main thread unwinds as for any exception. It cannot while it is in compiled code, and it
    waits for running tasks, so after a short grace another thread cleans up and ends the process.
    """
    received: list[int] = []

    def unwind(number: int, _: Any) -> None:
        received.append(number)
        if len(received) == 1:  # a second Ctrl-C must not cut the cleaning short
            raise SystemExit(128 + number)

    # Python writes each signal's number here at once, whatever the main thread is doing.
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    signal.set_wakeup_fd(writer.detach())
    threading.Thread(target=_watch, args=(reader,), daemon=True).start()
    for number in _SIGNALS:
        if signal.getsignal(number) != signal.SIG_IGN:  # as under nohup
            signal.signal(number, unwind)
    try:
        yield
    finally:
        if received:  # Python's own shutdown is slow, and no thread could cut it short
            _end(received[0])


def _watch(reader: socket.socket) -> None:
    while (number := reader.recv(1)[0]) not in _SIGNALS:
        pass
    time.sleep(_GRACE_SECONDS)
    _end(number)


def _end(number: int) -> None:
    try:
        abandon_outputs()
        if os.isatty(2):
            os.write(2, _SHOW_CURSOR)
    finally:
        os._exit(128 + number)
