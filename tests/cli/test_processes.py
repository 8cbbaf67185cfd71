"""Which GPUs a process takes, and where it listens. Nothing here opens a connection."""

import argparse

import jax
import pytest

from jaxmc.cli import processes

EIGHT = {"CUDA_VISIBLE_DEVICES": "0,1,2,3,4,5,6,7"}
BY_HAND = "--coordinator 127.0.0.1:9911 --processes 2 --process-id 1"


def parsed(flags):
    parser = argparse.ArgumentParser()
    processes.add_arguments(parser)
    return parser.parse_args(["--distributed", *flags.split()])


def slurm(tasks, node, rank):
    names = "SLURM_STEP_TASKS_PER_NODE", "SLURM_NODEID", "SLURM_LOCALID", "SLURM_GPUS_ON_NODE"
    return dict(zip(names, map(str, (tasks, node, rank, 8)), strict=True))


@pytest.mark.parametrize(
    ("flags", "environment", "expected"),
    [
        ("", EIGHT | slurm("1(x4)", 3, 0), list(range(8))),
        ("", EIGHT | slurm("8(x2),2", 1, 5), [5]),
        ("", EIGHT | slurm("8(x2),2", 2, 1), [4, 5, 6, 7]),
        ("", {"CUDA_VISIBLE_DEVICES": "6,7"} | slurm("4", 0, 3), [0, 1]),
        ("", EIGHT | {"OMPI_COMM_WORLD_LOCAL_RANK": "1", "OMPI_COMM_WORLD_LOCAL_SIZE": "4"}, [2, 3]),
        (BY_HAND, EIGHT, [4, 5, 6, 7]),
        (BY_HAND, {"CUDA_VISIBLE_DEVICES": "3"}, [0]),
        (BY_HAND, {"CUDA_VISIBLE_DEVICES": ""}, None),
        (BY_HAND, EIGHT | {"JAX_LOCAL_DEVICE_IDS": "2"}, None),
    ],
)
def test_the_processes_of_a_host_share_out_its_gpus(flags, environment, expected):
    assert processes.own_gpus(parsed(flags), environment) == expected


def test_more_processes_than_gpus_are_refused():
    with pytest.raises(ValueError, match="16 processes on this host cannot share its 8 GPUs"):
        processes.own_gpus(parsed(""), EIGHT | slurm("16", 0, 9))


def joined(flags, environment, monkeypatch):
    """The options that JAX is given."""
    told = {}
    monkeypatch.setattr(
        jax.distributed, "initialize", lambda *address, **options: told.update(options, address=address)
    )
    monkeypatch.setattr(jax.config, "update", lambda *_: None)
    monkeypatch.setattr(processes.os, "environ", environment)
    processes.join(parsed(flags))
    return told


@pytest.mark.parametrize(("flags", "expected"), [("", [4, 5, 6, 7]), ("--local-devices 0,3", [0, 3])])
def test_jax_is_told_the_devices_and_not_to_fill_them(flags, expected, monkeypatch):
    environment = dict(EIGHT)
    assert joined(f"{BY_HAND} {flags}", environment, monkeypatch)["local_device_ids"] == expected
    assert environment["XLA_PYTHON_CLIENT_PREALLOCATE"] == "false"


@pytest.mark.parametrize(
    ("flags", "environment", "expected"),
    [
        (BY_HAND, {}, "127.0.0.1:9911"),
        ("--coordinator [::1]:9911", {}, "[::1]:9911"),
        (BY_HAND, {"JAX_COORDINATOR_BIND_ADDRESS": "127.0.0.2:9912"}, "127.0.0.2:9912"),
    ],
)
def test_the_coordinator_listens_only_at_the_address_given(flags, environment, expected, monkeypatch):
    assert joined(flags, dict(environment), monkeypatch)["coordinator_bind_address"] == expected


def open_mpi_5(rank, size, on_host):
    numbers = {"RANK": rank, "SIZE": size, "LOCAL_RANK": rank % on_host, "LOCAL_SIZE": on_host}
    return {f"OMPI_COMM_WORLD_{name}": str(x) for name, x in numbers.items()} | {"PMIX_NAMESPACE": "prterun-a-7@1"}


def test_open_mpi_5_on_one_host_needs_no_options_and_listens_only_there(monkeypatch):
    told = [joined("", EIGHT | open_mpi_5(rank, 2, 2), monkeypatch) for rank in range(2)]
    address = told[0]["coordinator_bind_address"]
    assert address.startswith("127.0.0.1:")
    assert [own["address"] for own in told] == [(address, 2, 0), (address, 2, 1)]
    assert [own["local_device_ids"] for own in told] == [[0, 1, 2, 3], [4, 5, 6, 7]]
    assert told[0]["cluster_detection_method"] == "deactivate"


def test_open_mpi_5_on_several_hosts_needs_only_the_coordinator(monkeypatch):
    environment = EIGHT | open_mpi_5(3, 4, 2)
    told = joined("--coordinator first.invalid:9911", dict(environment), monkeypatch)
    assert (told["address"], told["local_device_ids"]) == (("first.invalid:9911", 4, 3), [4, 5, 6, 7])
    with pytest.raises(ValueError, match="needs --coordinator HOST:PORT on several hosts"):
        joined("", environment, monkeypatch)
