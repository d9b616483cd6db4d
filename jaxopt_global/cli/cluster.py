"""Joins the other processes of a cluster job."""

import os

import jax

from jaxopt_global.cli.errors import InputError


def join() -> None:
    """JAX gives each process of a job one GPU. One that is alone on its node gets them all."""
    platforms = ("jax_cuda_visible_devices", "jax_rocm_visible_devices")
    visible = {name: jax.config.values[name] for name in platforms}
    try:
        jax.distributed.initialize()
    except ValueError as error:
        raise InputError(f"--distributed needs a job started by srun or mpirun: {error}") from None
    if _is_alone_on_its_node() and "JAX_LOCAL_DEVICE_IDS" not in os.environ:
        for name, devices in visible.items():
            jax.config.update(name, devices)


def _is_alone_on_its_node() -> bool:
    if "OMPI_COMM_WORLD_LOCAL_SIZE" in os.environ:
        return os.environ["OMPI_COMM_WORLD_LOCAL_SIZE"] == "1"
    nodes = os.environ.get("SLURM_STEP_NUM_NODES") or os.environ.get("SLURM_JOB_NUM_NODES")
    return nodes is not None and nodes == os.environ.get("SLURM_NTASKS")
