"""From the lines of a file or a pipe to readings. A line that is damaged is skipped, and counted."""

from collections import deque
from collections.abc import Mapping
from typing import Any

from tada_torch.cli._metrics import Progress
from tada_torch.cli._output import say
from tada_torch.cli._splitting import LONGEST_LINE
from tada_torch.detection import StreamEvent
from tada_torch.engine.rules import STALL_STRENGTH
from tada_torch.io.series import LineParser, LiveReading, MalformedLineError

# With this many bad lines and no good one, it is the input as a whole that is wrong.
_MOST_BAD_AT_FIRST = 50
# Of so many latest lines, over the first share skipped make a feed unreadable, until at most the second are.
_LINES_JUDGED, _UNREADABLE_SHARE, _READABLE_SHARE = 40, 0.5, 0.25


class Feed:
    def __init__(self, parser: LineParser, progress: Progress, saved: Mapping[str, Any]) -> None:
        self.parser, self._progress, self._is_resumed = parser, progress, bool(saved)
        self.line = 0  # the number of the latest, in its file
        self.is_cut = False  # whether the next may be the rest of one that was cut off
        if saved.get("unreadable"):
            progress.unreadable = StreamEvent(*saved["unreadable"])._replace(strength=STALL_STRENGTH)
        self._problem = ""  # with the latest line that was skipped
        self._skipped = deque[bool](saved.get("skipped", ()), _LINES_JUDGED)
        self._is_after_cr = False

    def state(self) -> dict[str, Any]:
        judged = {"skipped": list(self._skipped), "unreadable": self._progress.unreadable}
        return {"parser": self.parser.state(), "line": self.line, "is_cut": self.is_cut, **judged}

    def begin_file(self) -> None:
        self.parser.expects_header, self.line = True, 0

    def read(self, line: bytes, encoding: str | None) -> LiveReading | None:
        text = line.decode(encoding or "utf-8", "replace")
        is_rest_of_crlf, self._is_after_cr = self._is_after_cr and text == "\n", text.endswith("\r")
        if is_rest_of_crlf:
            return None
        self.line += 1
        may_lack_start, self.is_cut = self.is_cut, not text.endswith(("\n", "\r"))
        try:
            if len(line) >= LONGEST_LINE:
                raise MalformedLineError("it is over a million bytes long")
            reading = self.parser.parse(text, may_lack_start=may_lack_start, may_lack_end=self.is_cut)
        except MalformedLineError as error:
            self._skip(str(error))
            return None
        if reading is not None:
            if not self._progress.rows:
                say(self.parser.summary(reading))
            self._progress.rows += 1
            self._skipped.append(False)
        return reading

    def change_of_health(self, row: int, time: Any) -> StreamEvent | None:
        """The record of a dead feed, if most lines have just become unreadable or readable again.

        It is apart from the stream's own, which each good line among the bad would close.
        """
        opening = self._progress.unreadable
        limit = _UNREADABLE_SHARE if opening is None else _READABLE_SHARE
        is_unreadable = sum(self._skipped) > limit * _LINES_JUDGED and not self._has_no_row
        if is_unreadable == (opening is not None):
            return None
        if opening is not None:
            self._progress.unreadable, text = None, "Dead feed: most lines could not be read"
            return opening._replace(state="close", row=row, time=time, sentence=text)
        text = f"Dead feed: most lines cannot be read. The last was skipped because {self._problem}"
        opening = StreamEvent(f"lines-{row}", "open", "dead feed", row, time, row, time, 0.0, [], text)
        self._progress.unreadable = opening._replace(strength=STALL_STRENGTH)
        return self._progress.unreadable

    def check_any_row(self) -> None:
        """At the end of the input."""
        if self.parser.lines_of_data and self._has_no_row:
            raise ValueError(
                "No line held the model's channels. Send a header line, or the training columns alone."
            )

    @property
    def _has_no_row(self) -> bool:
        return not self._progress.rows and not self._is_resumed

    def _skip(self, problem: str) -> None:
        self._problem = problem
        self._progress.malformed += 1
        say(f"skipped line {self.line}: {problem}")
        if self._progress.malformed >= _MOST_BAD_AT_FIRST and self._has_no_row:
            raise ValueError(f"None of the first {self._progress.malformed} lines could be used: {problem}.")
        self._skipped.append(True)
