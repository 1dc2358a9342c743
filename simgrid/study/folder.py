"""Taking hold of an output folder without losing what is in it."""

import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import filelock

from simgrid.errors import InputError
from simgrid.results.store import files as layout
from simgrid.scenario.model import Scenario
from simgrid.study import manifest

_DERIVED = ("summary.csv", "report.html", "plots", "metrics")  # what the report adds to a study's folder


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold the folder for this process. The system lets go of it even after a kill."""
    lock = filelock.FileLock(folder / ".lock", timeout=0)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except filelock.Timeout:
        raise InputError(f"{folder}: another simgrid is writing to this folder") from None
    except OSError as error:
        raise InputError(f"{folder}: can't be used for results ({error.strerror})") from None
    try:
        yield
    finally:
        lock.release()


def prepare(
    folder: Path,
    scenario: Scenario,
    chains: Mapping[str, list[dict[str, Any]]],
    resume: bool,
    overwrite: bool,
) -> dict[str, Path]:
    """Write the study's file, and return the folder of each of these runs."""
    exists = (folder / layout.STUDY).exists()
    if exists and not (resume or overwrite):
        raise InputError(
            f"{folder} already holds results. Use --resume to finish them or add controllers, "
            "--overwrite to replace them, or --out for another folder."
        )
    ours = [*layout.read_json(folder / layout.STUDY)["runs"].values(), *_DERIVED] if exists else []
    runs = _resumable(folder, scenario, chains) if exists and resume else {}
    for name in chains:
        if name not in runs:
            runs[name] = _free_name(
                name, {taken.lower() for taken in (*runs.values(), *_DERIVED, layout.STUDY)}
            )
    for name in (*runs.values(), *_DERIVED):
        if name not in ours and (folder / name).exists():
            raise InputError(
                f"{folder / name} is in the way, and isn't part of a stored study. "
                "Move it, or choose another folder with --out."
            )
    if overwrite:
        _remove([folder / layout.safe_name(name) for name in ours])
    layout.write_json(folder / layout.STUDY, manifest.study_manifest(scenario, runs))
    return {name: folder / layout.safe_name(runs[name]) for name in chains}


def _free_name(name: str, taken: set[str]) -> str:
    free = stem = layout.safe_name(name)[-90:].lstrip("._")
    for number in range(2, len(taken) + 3):
        if layout.safe_name(free).lower() not in taken:
            break
        free = f"{stem}-{number}"
    return layout.safe_name(free)


def _resumable(
    folder: Path, scenario: Scenario, chains: Mapping[str, list[dict[str, Any]]]
) -> dict[str, str]:
    study = layout.read_json(folder / layout.STUDY)
    paths = {
        name: folder / layout.safe_name(place) / layout.MANIFEST for name, place in study["runs"].items()
    }
    stored = {name: layout.read_json(path) for name, path in paths.items() if path.exists()}
    changed = [
        f"controller '{name}'" for name in chains if name in stored and stored[name]["chain"] != chains[name]
    ]
    if study["fingerprint"] != manifest.fingerprint(scenario):
        before, now = next(iter(stored.values()), None), manifest.run_manifest(scenario, "", [])
        for section in ("scenario", "input_hashes") if before else ():
            assert before
            keys = {*before[section], *now[section]} - {"controllers"}
            changed += sorted(f"'{key}'" for key in keys if before[section].get(key) != now[section].get(key))
        changed = changed or ["the scenario"]
    if changed:
        raise InputError(
            f"{folder}: can't resume, because {', '.join(changed)} changed since these results were stored. "
            "Use --overwrite to start again, or --out for another folder."
        )
    return dict(study["runs"])


def _remove(paths: list[Path]) -> None:
    for path in paths:
        if path.is_dir() and not path.is_symlink():
            (path / layout.MANIFEST).unlink(missing_ok=True)  # first, so that no half-removed run opens
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)
