"""Runs jobs in processes of their own, one for each core, and pauses all the others while one is being timed.

So tracing, compiling and the references in mpmath fill the cores, and no measurement shares them or the device.
"""

import dataclasses
import signal
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from multiprocessing.connection import Connection, Pipe, wait
from typing import IO, Any

from experiments.qualify.job import Row

READY = "ready"  # what a job sends to ask for its turn
_LOG_TAIL = 1500  # characters

# It takes a job's key, its core, the descriptor of its end of the pipe, and options for `Popen`.
Launch = Callable[..., "subprocess.Popen[bytes]"]


@dataclasses.dataclass
class _Running:
    key: str
    core: int
    process: "subprocess.Popen[bytes]"
    pipe: Connection
    log: IO[bytes]
    start: float  # moves on by the time for which it is paused

    def receive(self) -> Any:
        """Returns its next message, or a failed row if it has ended without one or has none yet."""
        if not self.pipe.poll():
            return self._failure("it ran out of time")
        try:
            return self.pipe.recv()
        except (EOFError, ConnectionError):
            return self._failure(f"its process ended with {self.process.wait()}")

    def _failure(self, cause: str) -> Row:
        self.log.seek(0)
        return {"faults": [cause], "_details": f"```\n{self.log.read().decode(errors='replace')[-_LOG_TAIL:]}\n```"}

    def end(self) -> None:
        self.process.kill()
        self.process.wait()
        self.pipe.close()
        self.log.close()


@dataclasses.dataclass(frozen=True)
class Scheduler:
    launch: Launch
    cores: Sequence[int]
    job_seconds: float
    turn_seconds: float

    def run(self, keys: Sequence[str], deadline: float) -> Iterator[tuple[str, Row]]:
        """Yields each job's row as it ends. Jobs that the deadline of `time.monotonic` cuts short yield nothing."""
        waiting, running = list(keys), list[_Running]()
        try:
            while (waiting or running) and time.monotonic() < deadline:
                idle = [core for core in self.cores if all(job.core != core for job in running)]
                for core in idle[: len(waiting)]:
                    running.append(self._start(waiting.pop(0), core))
                heard = wait([job.pipe for job in running], 0.5)
                for job in [j for j in running if j.pipe in heard or time.monotonic() - j.start > self.job_seconds][:1]:
                    row = job.receive()
                    if row == READY and (row := self._time(job, running, deadline)) is None:
                        return
                    running.remove(job)
                    job.end()
                    yield job.key, row | {"_seconds": round(time.monotonic() - job.start, 1)}
        finally:
            for job in running:
                job.end()

    def _start(self, key: str, core: int) -> _Running:
        (ours, theirs), log = Pipe(), tempfile.TemporaryFile()
        with theirs:
            process = self.launch(key, core, theirs.fileno(), pass_fds=[theirs.fileno()], stdout=log, stderr=log)
        return _Running(key, core, process, ours, log, time.monotonic())

    def _time(self, job: _Running, running: list[_Running], deadline: float) -> Row | None:
        """Gives a job the whole machine. Returns its row, or `None` if the deadline came first."""
        others, start = [other for other in running if other is not job], time.monotonic()
        for other in others:
            other.process.send_signal(signal.SIGSTOP)
        job.pipe.send(None)
        has_ended = job.pipe.poll(max(0, min(self.turn_seconds, deadline - start)))
        for other in others:
            other.process.send_signal(signal.SIGCONT)
            other.start += time.monotonic() - start
        return job.receive() if has_ended or time.monotonic() < deadline else None
