"""The scheduler and the record of the command that qualifies a GPU. `.ci/run` rehearses the jobs themselves."""

import math
import subprocess
import sys
import time

import pytest

from experiments.qualify import plan
from experiments.qualify.record import Record
from experiments.qualify.scheduler import Scheduler

JOBS = {
    "fine": "pipe.send({'answer': 42})",
    "crash": "print('last words', flush=True); os._exit(7)",
    "hang": "time.sleep(99)",
    "busy": "while not os.path.exists('done'): open('ticks', 'a').write('.'); time.sleep(0.01)\npipe.send({})",
    "timed": "while not os.path.exists('ticks'): time.sleep(0.01)\n"
    "pipe.send('ready'); pipe.recv(); time.sleep(0.1); before = os.path.getsize('ticks'); time.sleep(0.3)\n"
    "open('done', 'w'); pipe.send({'ticks': os.path.getsize('ticks') - before})",
}


def run(folder, keys, job_seconds=60, deadline=math.inf):
    def launch(key, core, pipe, **options):
        prelude = f"import os, time; from multiprocessing.connection import Connection; pipe = Connection({pipe})\n"
        return subprocess.Popen([sys.executable, "-c", prelude + JOBS[key]], cwd=folder, **options)

    return dict(Scheduler(launch, [0, 1], job_seconds, 60).run(keys, deadline))


def test_a_crash_or_a_hang_loses_only_its_own_job(tmp_path):
    rows = run(tmp_path, ["hang", "crash", "fine"], job_seconds=4)
    assert rows["fine"]["answer"] == 42 and rows["hang"]["faults"] == ["it ran out of time"]
    assert rows["crash"]["faults"] == ["its process ended with 7"] and "last words" in rows["crash"]["_details"]


def test_the_others_are_paused_while_a_job_is_timed(tmp_path):
    rows = run(tmp_path, ["busy", "timed"])
    assert rows["timed"]["ticks"] == 0 and "faults" not in rows["busy"]


def test_a_job_that_the_deadline_cuts_short_is_left_for_the_next_part(tmp_path):
    assert list(run(tmp_path, ["hang", "fine"], deadline=time.monotonic() + 4)) == ["fine"]


def test_the_record_resumes_one_setup_and_compares_with_the_baseline(tmp_path):
    settings, key = plan.settings_for(False), "throughput/README{}/float64".format
    record = Record(tmp_path, "one", settings)
    record.add(key(", one core"), {"_each": 6e-6, "_values": [1.0, 2.0]})
    record.add(key(""), {"_each": 3e-8, "_values": [1.0, math.nan]})
    record.add(key(", graphs"), {"_each": 1e-8, "_values": [1.0, 2.5]})
    rows = Record(tmp_path, "one", settings).rows
    assert [(rows[key(name)]["speed-up"], len(rows[key(name)]["faults"])) for name in ("", ", graphs")] == [
        ("200", 0),
        ("600", 1),
    ]
    assert "100 times | 200 | True" in record.report.read_text()
    assert Record(tmp_path, "another", settings).rows == {}


def test_patterns_choose_jobs_in_the_order_of_the_plan():
    keys = list(plan.all_jobs(settings := plan.settings_for(True)))
    assert {key.split("/")[0] for key in plan.matching(keys, settings["quick"])} == set(plan.SECTIONS)
    assert plan.matching(keys, ["sweep", "*/products/float32"])[:2] == [
        "rounding/products/float32",
        "sweep/wells.toml/float64",
    ]
    with pytest.raises(ValueError, match="no job matches swep"):
        plan.matching(keys, ["swep"])
