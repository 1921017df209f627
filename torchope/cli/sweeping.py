"""--multirun: one job and one folder for each combination of values, on any of Hydra's launchers."""

import logging
import os
import shutil
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path

from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.utils import JobReturn
from omegaconf import DictConfig

from torchope.base.errors import TorchopeError
from torchope.cli.arguments import Request
from torchope.cli.commands import COMMANDS
from torchope.cli.composition import compose, resolved, session
from torchope.cli.console import message, patient_streams, say, wants_traceback
from torchope.cli.folder import fresh_folder, holds_result_of
from torchope.cli.quoting import quoted


def sweep(request: Request) -> None:
    _check_launcher(request)
    if any(set(request.choices(key)) - {"1"} for key in ("trainer.devices", "trainer.num_nodes")):
        raise TorchopeError(
            "A sweep gives each job one process. Leave out --multirun, or trainer.devices and "
            "trainer.num_nodes."
        )
    compose(request.command, [word for word in request.overrides if word.startswith("hydra/")])
    if request.values.get("out", "null") == "null" and "hydra.sweep.dir" not in request.values:
        request = replace(request, values=request.values | {"out": quoted(str(fresh_folder("sweep")))})
    elif request.values.get("out", "").startswith("'~"):
        home = os.path.expanduser(request.choices("out")[0])
        request = replace(request, values=request.values | {"out": quoted(home)})
    logging.getLogger("submitit").setLevel(logging.ERROR)
    try:
        with session():
            hydra = GlobalHydra.instance().hydra
            assert hydra is not None
            batches = hydra.multirun(request.command, partial(_job, request.command), request.overrides)
    except KeyboardInterrupt:
        for folder in request.choices("out"):
            say(f"To carry on with this sweep, give it out={folder}.")
        raise
    _summarise([job for batch in batches for job in batch], request)


def _check_launcher(request: Request) -> None:
    for launcher in request.choices("hydra/launcher"):
        engine = launcher.partition("_")[0]
        if engine in ("joblib", "submitit") and not (
            find_spec("hydra_plugins") and find_spec(f"hydra_plugins.hydra_{engine}_launcher")
        ):
            raise TorchopeError(
                f"hydra/launcher={launcher} needs another package. "
                f"Install it: pip install hydra-{engine}-launcher"
            )
        if launcher == "submitit_slurm" and not shutil.which("srun"):
            raise TorchopeError(
                "This machine has no SLURM. Sweep from the cluster, or use hydra/launcher=submitit_local."
            )
        if launcher == "submitit":
            raise TorchopeError("Choose hydra/launcher=submitit_local or hydra/launcher=submitit_slurm.")


def _job(command: str, job: DictConfig) -> tuple[str, str | None]:
    """The job's folder, and its failure: returned and not raised, so that the other jobs go on."""
    folder = HydraConfig.get().runtime.output_dir
    try:
        config = resolved(job) | {"out": folder}
        if config["overwrite"] or not holds_result_of(Path(folder), config):
            # A launcher may have started this job in another process.
            with patient_streams():
                COMMANDS[command](config)
    except Exception as error:
        if wants_traceback():
            raise
        return folder, message(error)
    return folder, None


def _summarise(jobs: list[JobReturn], request: Request) -> None:
    swept = tuple(f"{key}=" for key in request.values if len(request.choices(key)) > 1)
    say("\nJobs:")
    for job in jobs:
        typed = [override.lstrip("+").replace(".name=", "=", 1) for override in job.overrides or ()]
        own, (folder, failure) = " ".join(word for word in typed if word.startswith(swept)), job.return_value
        say(f"  {folder}  {own}  {'failed: ' + failure if failure else 'finished'}")
    if failed := [job.return_value[1] for job in jobs if job.return_value[1]]:
        raise TorchopeError(f"{len(failed)} of {len(jobs)} jobs failed. The first: {failed[0]}")
