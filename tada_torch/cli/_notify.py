"""`tada watch --notify`: announced events go to each receiver through Apprise, on a thread of its own.

A URL holds a password or a token. So it is never printed or stored, and a receiver goes by its place.
"""

import logging
import os
import re
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

from tada_torch.cli._output import say
from tada_torch.detection import StreamEvent

URL_VARIABLE = "TADA_NOTIFY"
# Messages that wait for one receiver. Beyond that the oldest go, which matter least by then.
MOST_WAITING = 200
# The pause after a failure doubles from the first of these to the second.
_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 1.0, 60.0
_POLL_SECONDS = 0.05
# Chat services would take these in a channel's name as a call to everyone, or to one user.
_MENTION = re.compile(r"@(?=everyone|here|channel\b|all\b|room\b)|<(?=[@!#])", re.IGNORECASE)
_ZERO_WIDTH_SPACE = "\u200b"
_FAILS = "did not take a notification, so it is tried again. `apprise -vv -b test URL` shows why"
_IS_FULL = f"has {MOST_WAITING} notifications waiting, so the oldest are dropped"

Message = dict[str, Any]  # the arguments of Apprise's `notify`


def message_of(event: StreamEvent, monitor: str) -> Message:
    began = f"row {event.start_row}" if event.start is None else event.start
    now = f"row {event.row}" if event.time is None else event.time
    is_open = event.state == "open"
    what = event.kind if is_open else f"{event.kind} {'ended' if event.state == 'close' else 'accepted'}"
    when = f"Since {began}" if is_open else f"From {began} to {now}"
    strength = "" if event.kind == "dead feed" else f", strength {event.strength:.3g}"
    body = f"{event.sentence}.\n{when}{strength} ({event.id})."
    return {
        "title": f"{monitor}: {what}",
        "body": _MENTION.sub(rf"\g<0>{_ZERO_WIDTH_SPACE}", body),
        "notify_type": "warning" if is_open else "success",
    }


class Receiver:
    """Delivers its messages in order. Each stays in the queue until the receiver has accepted it."""

    def __init__(self, number: int, send: Callable[[Message], bool], waiting: Sequence[Message]) -> None:
        self.number, self._send = number, send
        self.sent = self.failures = self.dropped = 0
        self._queue, self._changed = deque(waiting), threading.Condition()
        self._is_closed = self.is_failing = False
        threading.Thread(target=self._deliver, daemon=True).start()

    def add(self, message: Message) -> None:
        with self._changed:
            self._queue.append(message)
            if len(self._queue) > MOST_WAITING:
                self._queue.popleft()
                self.dropped += 1
            self._changed.notify()

    def waiting(self) -> list[Message]:
        with self._changed:
            return list(self._queue)

    def close(self) -> None:
        with self._changed:
            self._is_closed = True
            self._changed.notify()

    def _deliver(self) -> None:
        pause = 0.0
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._is_closed, pause)
                self._changed.wait_for(lambda: self._is_closed or self._queue)
                if self._is_closed:
                    return
                message = self._queue[0]
            is_sent = self._send(message)
            with self._changed:
                self.is_failing = not is_sent
                self.sent, self.failures = self.sent + is_sent, self.failures + (not is_sent)
                if is_sent and self._queue and self._queue[0] is message:  # It may have been dropped since.
                    self._queue.popleft()
            pause = 0.0 if is_sent else min(max(2 * pause, _FIRST_PAUSE_SECONDS), _LONGEST_PAUSE_SECONDS)


class Notifier:
    """All the receivers. `saved` has the queues of an earlier run, by the receivers' places."""

    def __init__(self, urls: Sequence[str] | None, monitor: str, saved: Sequence[Sequence[Message]]) -> None:
        urls = urls or os.environ.get(URL_VARIABLE, "").split()
        senders = [_sender(url, number) for number, url in enumerate(urls, 1)]
        queues = [*saved, *[()] * len(senders)]
        self.receivers = [Receiver(at + 1, send, queues[at]) for at, send in enumerate(senders)]
        self._monitor, self._orphans = monitor, [list(queue) for queue in saved[len(senders) :]]
        self._troubles: list[str] = []
        if count := sum(map(len, self._orphans)):
            say(
                f"warning: {count} notifications wait for a receiver that is not given. The state keeps them."
            )

    def announce(self, event: StreamEvent) -> None:
        for receiver in self.receivers:
            receiver.add(message_of(event, self._monitor))

    def state(self) -> list[list[Message]]:
        return [receiver.waiting() for receiver in self.receivers] + self._orphans

    def report_trouble(self) -> None:
        """Once for each outage. The threads do not write, since Python aborts if one does so at exit."""
        troubles = [
            f"warning: receiver {receiver.number} {text}."
            for receiver in self.receivers
            for text, holds in (
                (_FAILS, receiver.is_failing),
                (_IS_FULL, len(receiver.waiting()) == MOST_WAITING),
            )
            if holds
        ]
        for text in troubles:
            if text not in self._troubles:
                say(text)
        self._troubles = troubles

    def wait(self, seconds: float, is_stopped: Callable[[], bool]) -> None:
        """Until all is delivered, but no longer than this."""
        deadline = time.monotonic() + seconds
        while self.n_waiting and time.monotonic() < deadline and not is_stopped():
            time.sleep(_POLL_SECONDS)

    @property
    def n_waiting(self) -> int:
        return sum(len(receiver.waiting()) for receiver in self.receivers)

    def close(self) -> None:
        for receiver in self.receivers:
            receiver.close()


def _sender(url: str, number: int) -> Callable[[Message], bool]:
    try:
        import apprise
    except ModuleNotFoundError as error:
        raise ImportError(
            f"--notify and {URL_VARIABLE} need Apprise. Install tada_torch's `notify` extra."
        ) from error
    logging.getLogger("apprise").disabled = True  # Its messages quote the URL.
    # Its own threads would hold up the exit while a receiver hangs.
    client = apprise.Apprise(asset=apprise.AppriseAsset(async_mode=False, app_id="tada"))

    def succeeds(work: Callable[[], Any]) -> bool:
        try:
            return bool(work())
        except Exception:  # Whatever a plugin raises may quote the URL too.
            return False

    if not succeeds(lambda: client.add(url)) or len(client) != 1:
        raise ValueError(
            f"Notification URL number {number} is not one URL that Apprise knows. Give one such as "
            "mailtos://user:password@example.com, or jsons://host/path in place of a webhook's https://."
        )
    return lambda message: succeeds(lambda: client.notify(**message, body_format=apprise.NotifyFormat.TEXT))
