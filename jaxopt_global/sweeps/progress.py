"""A progress bar on standard error."""

import time

from jaxopt_global.finish.terminal import StatusLine

_LENGTH = 30


class ProgressBar(StatusLine):
    _first: tuple[float, int] | None = None

    def __call__(self, done: int, total: int) -> None:
        # The first chunk pays for compiling, so the rate is taken from the end of it.
        if self._first is None and done:
            self._first = time.monotonic(), done
        remaining = ""
        if self._first is not None and self._first[1] < done < total:
            remaining = f", {(time.monotonic() - self._first[0]) * (total - done) / (done - self._first[1]):.0f} s left"
        bar = "#" * (_LENGTH * done // max(total, 1))
        self.show(f"[{bar:<{_LENGTH}}] {done}/{total}{remaining}")
