"""Joining the processes of a cluster, each on its own share of its host's GPUs."""

import argparse
import ipaddress
import os
import re
import zlib
from collections.abc import Mapping
from pathlib import Path

import jax

_DRIVER_GPUS = Path("/proc/driver/nvidia/gpus")
# A process's rank on its host and their number there, as Open MPI, MPICH and torchrun give them.
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_LOCAL_RANK", "OMPI_COMM_WORLD_LOCAL_SIZE"),
    ("MPI_LOCALRANKID", "MPI_LOCALNRANKS"),
    ("LOCAL_RANK", "LOCAL_WORLD_SIZE"),
)
# A job's name chooses its port among these, which Linux does not hand out to others.
_FIRST_PORT, _PORTS = 61440, 4096


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("several processes", "the middle three are detected under Slurm, MPI and on TPUs")
    add = group.add_argument
    add("--distributed", action="store_true", help="share the book among the processes of jax.distributed")
    add("--coordinator", metavar="HOST:PORT", help="the one address at which process 0 listens")
    add("--processes", type=int, metavar="N", help="how many there are")
    add("--process-id", type=int, metavar="I", help="which this is, from 0")
    gpus = "this process's GPUs, such as 0,1 (default: an equal share of its host's)"
    add("--local-devices", type=_device_numbers, metavar="LIST", help=gpus)


def join(arguments: argparse.Namespace) -> None:
    if not arguments.distributed:
        if any(part is not None for part in (*_address(arguments), arguments.local_devices)):
            raise ValueError("--coordinator, --processes, --process-id and --local-devices need --distributed")
        return
    if arguments.coordinator is not None and not arguments.coordinator.rpartition(":")[2].isdigit():
        raise ValueError(f"--coordinator must be HOST:PORT; got {arguments.coordinator!r}")
    arguments = under_open_mpi(arguments, os.environ)
    jax.config.update("jax_enable_preemption_service", False)  # It would swallow a scheduler's SIGTERM.
    # By default JAX takes 75% of each GPU at once, which a second process on it would not survive.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    devices = arguments.local_devices or own_gpus(arguments, os.environ)
    try:
        jax.distributed.initialize(
            *_address(arguments),
            local_device_ids=devices,
            # The coordinator has no authentication, and left to itself it listens on every interface.
            coordinator_bind_address=os.environ.get("JAX_COORDINATOR_BIND_ADDRESS", arguments.coordinator),
            cluster_detection_method=None if None in _address(arguments) else "deactivate",
        )
    except ValueError as error:
        raise ValueError(f"--distributed: {error} Check --coordinator, --processes and --process-id") from None


def _address(arguments: argparse.Namespace) -> tuple[str | None, int | None, int | None]:
    return arguments.coordinator, arguments.processes, arguments.process_id


def under_open_mpi(arguments: argparse.Namespace, environment: Mapping[str, str]) -> argparse.Namespace:
    """With what Open MPI 5 says of any that were left out. JAX finds only earlier versions, or needs mpi4py."""
    if "OMPI_COMM_WORLD_SIZE" not in environment or "OMPI_MCA_orte_hnp_uri" in environment:
        return arguments
    rank, size, on_host = (int(environment[f"OMPI_COMM_WORLD_{name}"]) for name in ("RANK", "SIZE", "LOCAL_SIZE"))
    coordinator = arguments.coordinator or environment.get("JAX_COORDINATOR_ADDRESS")
    if coordinator is None and on_host < size:
        raise ValueError("--distributed needs --coordinator HOST:PORT on several hosts, as Open MPI 5 names none")
    port = _FIRST_PORT + zlib.crc32(environment.get("PMIX_NAMESPACE", "").encode()) % _PORTS
    found = {"coordinator": coordinator or f"127.0.0.1:{port}", "processes": size, "process_id": rank}
    return argparse.Namespace(
        **found | {name: x for name, x in vars(arguments).items() if x is not None or name not in found}
    )


def own_gpus(arguments: argparse.Namespace, environment: Mapping[str, str]) -> list[int] | None:
    """This process's share of the GPUs that it can see, or None to leave that to JAX."""
    gpus, place = _visible_gpus(environment), _place_on_host(arguments, environment)
    if not gpus or place is None or environment.get("JAX_LOCAL_DEVICE_IDS"):
        return None
    (rank, neighbours), on_node = place, environment.get("SLURM_GPUS_ON_NODE", "")
    # A launcher may have bound each process to GPUs of its own already.
    if gpus < (int(on_node) if on_node.isdigit() else 0) or gpus == 1:
        return list(range(gpus))
    if gpus < neighbours:
        raise ValueError(
            f"{neighbours} processes on this host cannot share its {gpus} GPUs. Start one for each at most"
        )
    return list(range(rank * gpus // neighbours, (rank + 1) * gpus // neighbours))


def _visible_gpus(environment: Mapping[str, str]) -> int:
    """Count the GPUs without JAX, which would open them all."""
    if (listed := environment.get("CUDA_VISIBLE_DEVICES")) is not None:
        return sum(name.strip() not in ("", "-1", "NoDevFiles") for name in listed.split(","))
    return len(list(_DRIVER_GPUS.glob("*")))


def _place_on_host(arguments: argparse.Namespace, environment: Mapping[str, str]) -> tuple[int, int] | None:
    """This process's rank among those of its host, and their number."""
    address, own, processes = arguments.coordinator, arguments.process_id, arguments.processes
    if None not in _address(arguments) and _is_local(address):
        return (own, processes) if 0 <= own < processes else None
    for rank, count in _LAUNCHERS:
        if rank in environment and count in environment:
            return int(environment[rank]), int(environment[count])
    if "SLURM_STEP_TASKS_PER_NODE" in environment:
        # As "2(x3),1" for two tasks on each of three nodes, and one on a fourth.
        groups = re.findall(r"(\d+)(?:\(x(\d+)\))?", environment["SLURM_STEP_TASKS_PER_NODE"])
        tasks = [int(count) for count, nodes in groups for _ in range(int(nodes or 1))]
        return int(environment["SLURM_LOCALID"]), tasks[int(environment["SLURM_NODEID"])]
    return None


def _is_local(coordinator: str) -> bool:
    host = coordinator.rpartition(":")[0].strip("[]")
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _device_numbers(text: str) -> list[int]:
    if not re.fullmatch(r"\s*\d+(\s*,\s*\d+)*\s*", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of device numbers, such as 0,1")
    return [int(number) for number in text.split(",")]
