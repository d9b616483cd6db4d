"""Clusters of two processes on loopback."""

import contextlib
import json
import socket
import subprocess

import numpy as np
import pytest

from tests.support import python

JOIN = """
import time
rank = int(sys.argv[2])
jax.distributed.initialize(
    sys.argv[1], 2, rank, coordinator_bind_address=sys.argv[1], cluster_detection_method="deactivate"
)
jax.devices()
def sweep(progress, **options):
    found = jg.sweep(lambda p: {"twice": 2 * p, "sign": p > 9}, np.arange(20.0), progress=progress, **options)
    print(found["twice"].tolist())
"""


@contextlib.contextmanager
def cluster(code, *args):
    """The first has one device, and the second three."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    hosts = [
        python(JOIN + code, address, k, *args, stderr=subprocess.PIPE, JAX_NUM_CPU_DEVICES=str(1 + 2 * k))
        for k in range(2)
    ]
    try:
        yield hosts
    finally:
        for host in hosts:
            host.kill()
            host.communicate()


def assert_all_get_everything(hosts):
    for host in hosts:
        output, errors = host.communicate(timeout=200)
        assert host.returncode == 0, errors
        assert json.loads(output.splitlines()[-1]) == (2 * np.arange(20)).tolist()


def test_unequal_hosts_and_a_killed_one(tmp_path):
    folders = "chunk_size=3, checkpoint=f'{sys.argv[3]}/{rank}'"
    with cluster(
        f"sweep(lambda done, _: rank and done == 12 and os.kill(os.getpid(), 9), {folders})", tmp_path
    ) as hosts:
        assert "another process of the sweep was lost" in hosts[0].communicate(timeout=90)[1]
        assert hosts[0].returncode == 1
    kept = {path: path.stat().st_mtime_ns for path in tmp_path.glob("*/chunk-*")}
    assert len(list(tmp_path.glob("1/chunk-*"))) == 2
    with cluster(f"sweep(False, {folders}); sweep(False)", tmp_path) as hosts:
        assert_all_get_everything(hosts)
    assert kept.items() <= {path: path.stat().st_mtime_ns for path in tmp_path.glob("*/chunk-*")}.items()
    assert len(list(tmp_path.glob("*/chunk-*"))) == 7


@pytest.mark.slow
def test_hosts_that_start_and_finish_far_apart():
    with cluster("time.sleep(33 * rank); sweep(lambda done, _: time.sleep(33 * (rank == done == 0)))") as hosts:
        assert_all_get_everything(hosts)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("sweep(lambda done, _: 1 / rank)", "process 0 of the sweep has failed"),
        ("jg.sweep(lambda p: p, np.arange(3) + rank)", "different params"),
    ],
)
def test_a_mistake_on_one_host_ends_the_other(code, message):
    with cluster(code) as hosts:
        assert message in hosts[1].communicate(timeout=90)[1]
