"""`cooploc track`."""

import json
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import typer

from cooploc.commands.common import ColumnsOption, SiteArgument, write

# Seconds between saves of the state, so that a power cut loses little.
SAVE_INTERVAL = 60.0
_STATE = "Resume from this file if it exists, and keep the state in it."


def command(
    site: SiteArgument,
    state: Annotated[Path | None, typer.Option(metavar="FILE", help=_STATE)] = None,
    columns: ColumnsOption = None,
) -> None:
    """Follow tags live: readings on standard input, and a line of JSON out for each position.

    The input takes any format of links.csv. A bad line is reported on standard error and skipped.
    """
    from cooploc.datasets.load import find_site
    from cooploc.datasets.sites.stream import read_stream
    from cooploc.models.errors import InputError
    from cooploc.workflows.track import Tracker, take_record

    found = find_site(site, columns=columns, links_required=False)
    tracker = Tracker.load(state, found) if state and state.exists() else Tracker(found)
    if state:
        tracker.save(state)  # a file that cannot be written should fail now, not at the end
    lines, saved = _Lines(), time.monotonic()
    try:
        for record in read_stream(lines.read(), found, columns=columns, report=_report):
            try:
                rows = take_record(tracker, record)
            except InputError as error:
                _report(f"line {lines.number}: {error}")
                continue
            print("".join(f"{json.dumps(row)}\n" for row in rows), end="", flush=True)
            if state and time.monotonic() > saved + SAVE_INTERVAL:
                tracker.save(state)
                saved = time.monotonic()
    except BrokenPipeError:  # the reader has gone, as `head` does
        with suppress(OSError):
            sys.stdout.close()
    finally:
        lines.restore()
    if state:
        tracker.save(state)
    if lines.signal:
        raise typer.Exit(128 + lines.signal)


class _Lines:
    """Standard input, until it ends or a signal comes. A signal waits for the reading in hand."""

    def __init__(self) -> None:
        self.number, self.signal, self.is_waiting = 0, 0, False
        self.before = {each: signal.signal(each, self._stop) for each in (signal.SIGINT, signal.SIGTERM)}

    def _stop(self, number: int, _: Any) -> None:
        self.signal = number
        if self.is_waiting:
            raise EOFError

    def restore(self) -> None:
        for each, handler in self.before.items():
            signal.signal(each, handler)

    def read(self) -> Iterator[str]:
        from cooploc.datasets.tables.records import LONGEST_LINE

        with suppress(EOFError):
            while not self.signal:
                self.is_waiting = True
                line = rest = sys.stdin.buffer.readline(LONGEST_LINE + 1)
                while len(rest) > LONGEST_LINE and not rest.endswith(b"\n"):
                    rest = sys.stdin.buffer.readline(LONGEST_LINE + 1)
                self.is_waiting, self.number = False, self.number + 1
                if not line:
                    return
                yield line.decode(errors="replace")


def _report(message: str) -> None:
    write(f"warning: {message}", sys.stderr)
