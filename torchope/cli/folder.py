"""A run's folder: choosing it, and keeping other runs out of it.

result.json marks a finished run. Until it is written, .resume/ marks the folder as an unfinished run's,
its ledger tells the run's files from the user's, and .resume/earlier/ keeps what the run is to replace.
"""

import os
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from datetime import datetime
from itertools import count
from pathlib import Path

import yaml

from torchope.base.errors import TorchopeError
from torchope.base.files import write_atomically
from torchope.base.launch import is_first_process
from torchope.base.locking import locked
from torchope.base.paths import expanded
from torchope.cli.console import FOLDER_VARIABLE, say
from torchope.cli.keys import OUTPUTS, Config, flat
from torchope.cli.ledger import is_recorded, record
from torchope.results.policy_files import POLICY_FILES, superseded, untouched

# result.json is first, so that a folder that is half cleared never looks finished.
_CONTENTS = ("result.json", "report.html", "model.ckpt", "config.yaml", "tensorboard")
_CURE = "Choose another out, or add overwrite=true to replace it."


def given_folder(config: Config) -> Path | None:
    if config["out"] is None:
        return None
    folder = expanded(str(config["out"]))
    if folder.exists() and not folder.is_dir():
        raise TorchopeError(f"out={folder} is a file. Give a folder.")
    return folder


def fresh_folder(label: str) -> Path:
    """Make a folder under outputs/ that no other run has, even one that starts in the same second."""
    stem = f"{datetime.now():%Y-%m-%d_%H-%M-%S}_{label}"
    OUTPUTS.mkdir(exist_ok=True)
    names = (stem if number == 1 else f"{stem}_{number}" for number in count(1))
    while True:
        with suppress(FileExistsError):
            (folder := OUTPUTS / next(names)).mkdir()
            return folder


def check_free(config: Config) -> None:
    """Refuse a folder whose contents the run would replace unasked."""
    folder = given_folder(config)
    if folder is None or config["overwrite"] or not is_first_process():
        return
    if (folder / "result.json").exists():
        raise TorchopeError(f"{folder} already holds a finished run. {_CURE}")
    _check_recorded(folder, _CONTENTS + POLICY_FILES * ("improve" in config))


def _check_recorded(folder: Path, names: Iterable[str]) -> None:
    for name in names:
        if os.path.lexists(folder / name) and not is_recorded(folder, name):
            raise TorchopeError(
                f"{folder} already holds {name}. A run leaves a file that already exists. {_CURE}"
            )


def holds_result_of(folder: Path, config: Config) -> bool:
    return (folder / "result.json").exists() and _started_with(folder, config)


@contextmanager
def claimed(config: Config, label: str, keep: Path | None = None) -> Iterator[Path]:
    """The run's folder, cleared of all but `keep` unless it holds this same run, unfinished."""
    if not is_first_process():
        yield _first_process_folder(config)
        return
    folder = given_folder(config) or _unfinished(config) or fresh_folder(label)
    with _locked(folder):
        _prepare(folder, config | {"out": str(folder)}, keep)
        os.environ[FOLDER_VARIABLE] = str(folder)
        try:
            yield folder
        except TorchopeError:
            _give_up(folder, keep)
            raise
        finally:
            del os.environ[FOLDER_VARIABLE]
    shutil.rmtree(folder / ".resume", ignore_errors=True)


def publish(folder: Path, config: Config, save: Callable[[Path], object]) -> None:
    """Bring into the run's folder the files that `save` writes in another."""
    if not is_first_process():
        return
    stage = folder / ".resume" / "new"
    shutil.rmtree(stage, ignore_errors=True)
    save(stage)
    names = sorted(os.listdir(stage), key=lambda name: name == "result.json")
    if not config["overwrite"]:
        # A file may have come while the run was at work.
        _check_recorded(folder, names)
    record(folder, (stage / name for name in names))
    if "result.json" in names:
        for name in set(POLICY_FILES) - set(names):
            if is_recorded(folder, name) and not _is_input(folder / name, config):
                (folder / name).unlink(missing_ok=True)
    for name in names:
        (stage / name).replace(folder / name)


def _is_input(file: Path, config: Config) -> bool:
    values = (
        item for value in flat(config).values() for item in (value if isinstance(value, list) else [value])
    )
    return os.path.realpath(file) in (os.path.realpath(expanded(str(value))) for value in values)


def _prepare(folder: Path, config: Config, keep: Path | None) -> None:
    check_free(config)
    finished, earlier = (folder / "result.json").exists(), folder / ".resume" / "earlier"
    resuming = not finished and _started_with(folder, config)
    if not (resuming or config["overwrite"]) and (folder / "model.ckpt").exists():
        raise TorchopeError(f"{folder} holds the model of an unfinished run with other settings. {_CURE}")
    policies = _replaced_policies(folder, config, keep)
    if finished:
        shutil.rmtree(earlier, ignore_errors=True)
    _move(
        [path for path in _contents(folder, keep) if finished or not is_recorded(folder, path.name)], earlier
    )
    if resuming:
        say(f"Resuming the unfinished run in {folder}.")
    else:
        _clear(folder, keep)
    record(folder, [*_contents(folder, None), *(folder / name for name in policies)])
    # Leave to replace one run must not pass to a run that repeats it.
    text = yaml.safe_dump(config | {"overwrite": False}, sort_keys=False, allow_unicode=True)
    publish(folder, config, lambda stage: write_atomically(stage / "config.yaml", text))


def _replaced_policies(folder: Path, config: Config, keep: Path | None) -> list[str]:
    """They stay until the run ends, as it may read them. Another command takes them only with their model."""
    if "improve" in config:
        return superseded(folder) if config["overwrite"] else []
    return [] if keep and keep.resolve() == (folder / "model.ckpt").resolve() else untouched(folder)


def _give_up(folder: Path, keep: Path | None) -> None:
    """After a refusal, bring back the run that was to be replaced, or else keep only what took training."""
    earlier = folder / ".resume" / "earlier"
    if earlier.is_dir() or not ((folder / "model.ckpt").exists() or any(folder.glob(".resume/*.pt"))):
        _clear(folder, keep)
        _move(_contents(earlier, None), folder)
        shutil.rmtree(folder / ".resume", ignore_errors=True)
        with suppress(OSError):
            folder.rmdir()


def _first_process_folder(config: Config) -> Path:
    if FOLDER_VARIABLE in os.environ:
        return Path(os.environ[FOLDER_VARIABLE])
    if folder := given_folder(config):
        return folder
    raise TorchopeError("Processes that are started separately must agree on a folder. Give out=FOLDER.")


def _locked(folder: Path) -> AbstractContextManager[None]:
    busy = f"Another run is at work in {folder}. Wait, or choose another out."
    return locked(folder / ".resume" / "lock", busy, f"Cannot write in {folder}")


def _unfinished(config: Config) -> Path | None:
    """The latest folder under outputs/ in which this same run was interrupted."""
    for marker in sorted(OUTPUTS.glob("*/.resume"), reverse=True):
        folder = marker.parent
        if not (folder / "result.json").exists() and _started_with(folder, config):
            with suppress(OSError, TorchopeError), _locked(folder):
                return folder
    return None


def _started_with(folder: Path, config: Config) -> bool:
    try:
        earlier = yaml.safe_load((folder / "config.yaml").read_bytes())
    except (OSError, yaml.YAMLError):
        return False
    # A key that an earlier release lacked is the same as one that is null.
    now, no_matter = flat(config), {"out": None, "overwrite": None}
    return isinstance(earlier, dict) and dict.fromkeys(now) | flat(earlier) | no_matter == now | no_matter


def _clear(folder: Path, keep: Path | None) -> None:
    written = [path for path in _contents(folder, keep) if is_recorded(folder, path.name)]
    for path in [*written, *folder.glob(".resume/*.pt")]:
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink()


def _move(paths: list[Path], destination: Path) -> None:
    for path in paths:
        destination.mkdir(exist_ok=True)
        path.replace(destination / path.name)


def _contents(folder: Path, keep: Path | None) -> list[Path]:
    paths = [folder / name for name in _CONTENTS if os.path.lexists(folder / name)]
    return [path for path in paths if keep is None or path.resolve() != keep.resolve()]
