"""What the environment says of how this process was started: alone, or as one of several."""

import os
from dataclasses import dataclass

from torchope.base.errors import TorchopeError
from torchope.base.settings import Hardware

# Set by torchrun or by hand, the MPIs and LSF. With none of these and no srun, nothing starts other machines.
LAUNCHED = ("MASTER_ADDR", "OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "LSB_JOBID")
# SLURM numbers an allocation's own steps, such as its interactive shell, from here up.
OWN_STEPS = 0xFFFFFFF0


@dataclass(frozen=True)
class Launch:
    """Processes that another program has started together."""

    by: str
    processes: int
    nodes: int


def launch() -> Launch | None:
    """None if neither torchrun nor srun has settled the number of processes."""
    if _under_torchrun():
        processes = _count("WORLD_SIZE")
        return Launch("torchrun", processes, _count("GROUP_WORLD_SIZE") or 1)
    if (tasks := _count("SLURM_NTASKS")) > 1 and not _in_a_jobs_shell():
        return Launch("srun", tasks, _count("SLURM_STEP_NUM_NODES") or _count("SLURM_NNODES") or 1)
    return None


def check_launch(hardware: Hardware) -> None:
    """Refuse a trainer for several processes that would wait in vain for some, or leave some out."""
    wanted, found = hardware.devices * hardware.num_nodes, launch()
    if found is None:
        if hardware.num_nodes > 1 and not any(name in os.environ for name in LAUNCHED):
            raise TorchopeError(
                "trainer.num_nodes is above 1, but nothing launched this on other machines. Start it on each "
                "with torchrun or srun. For several processes on this machine, use trainer.devices."
            )
        return
    # A lone process may be one of a cluster's independent tasks.
    if wanted == 1:
        return
    if found.by == "srun" and "," in os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""):
        raise TorchopeError(
            "srun gave the machines different numbers of tasks. Give it --nodes as trainer.num_nodes, and "
            "--ntasks-per-node as trainer.devices."
        )
    if wanted != found.processes or (found.by == "srun" and hardware.num_nodes != found.nodes):
        raise TorchopeError(
            f"The trainer has devices={hardware.devices} and num_nodes={hardware.num_nodes}, but {found.by} "
            f"was run for trainer.devices={found.processes // found.nodes} trainer.num_nodes={found.nodes}. "
            "Change one to match the other."
        )


def is_first_process() -> bool:
    """False on every rank of a distributed run but the first."""
    # Inside a SLURM job, torchrun numbers the processes in its own way.
    names = ("RANK",) if _under_torchrun() else ("RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID")
    return not any(map(_count, names))


def local_rank() -> int:
    """This process's place among the run's processes on this machine."""
    found = launch()
    return _count("SLURM_LOCALID" if found and found.by == "srun" else "LOCAL_RANK")


def _under_torchrun() -> bool:
    return "TORCHELASTIC_RUN_ID" in os.environ


def _in_a_jobs_shell() -> bool:
    """A batch script or a prompt is told how many tasks the job may have, although it is the only one."""
    name = os.environ.get("SLURM_JOB_NAME")
    if name == "bash" or "SLURM_PROCID" not in os.environ:
        return True
    in_step = "SLURM_STEP_ID" in os.environ and _count("SLURM_STEP_ID") < OWN_STEPS
    return not in_step and (name == "interactive" or os.environ.get("ENVIRONMENT") == "BATCH")


def _count(name: str) -> int:
    value = os.environ.get(name, "")
    return int(value) if value.isdecimal() else 0
