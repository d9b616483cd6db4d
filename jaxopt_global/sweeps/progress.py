"""The progress bar of a sweep."""

from typing import Any, Self

from jaxopt_global.solve.watch import progress_bar


class ProgressBar:
    """Shows how many instances are done. Leaving its context ends the line."""

    _bar: Any = None

    def __call__(self, done: int, total: int) -> None:
        self._bar = progress_bar(total=total, initial=done, unit=" instances") if self._bar is None else self._bar
        self._bar.update(done - self._bar.n)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
