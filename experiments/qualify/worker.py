"""Runs one job. The scheduler starts this module with the job's key and its end of a pipe, and sets the environment."""

import sys
from multiprocessing.connection import Connection

from experiments.qualify import plan
from experiments.qualify.scheduler import READY


def main(key: str, descriptor: str, is_rehearsal: str) -> None:
    scheduler = Connection(int(descriptor))

    def take_turn() -> None:
        scheduler.send(READY)
        scheduler.recv()

    job = plan.all_jobs(plan.settings_for(is_rehearsal == "True"))[key]
    try:
        scheduler.send(job.work(take_turn))
    except ModuleNotFoundError as error:
        if error.name != "qpax":
            raise
        scheduler.send({"skipped": "qpax is not installed"})


if __name__ == "__main__":
    main(*sys.argv[1:])
