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
from simgrid.scenario.schema.document import ScenarioFile
from simgrid.study import manifest

# What the report adds to a study's folder.
_DERIVED = ("summary.csv", "report.html", "explorer.html", "plots", "metrics")
_FORMER_DEFAULTS = {"label": "start", "unit": "pu"}  # of a profile; today these are left open unless given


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
        f"controller '{name}'"
        for name in chains
        if name in stored and not _same_chain(stored[name], chains[name])
    ]
    ours = [_processes(chain) for chain in chains.values()]
    if any(_processes(run["chain"]) != ours[0] for run in stored.values()):
        changed = ["the processes"]
    if study["fingerprint"] != manifest.fingerprint(scenario):
        before, now = next(iter(stored.values()), None), manifest.run_manifest(scenario, "", [])
        is_early = before is not None and "checkpoint_layout" not in before
        if before and is_early:
            before = before | {"scenario": _in_todays_form(before["scenario"], now["scenario"])}
        for section in ("scenario", "input_hashes") if before else ():
            assert before
            keys = {*before[section], *now[section]} - {"controllers", "run" if is_early else ""}
            changed += sorted(f"'{key}'" for key in keys if before[section].get(key) != now[section].get(key))
        if not (before and is_early and (before["seed"], before["time"]) == (now["seed"], now["time"])):
            changed = changed or ["the scenario"]
    if changed:
        raise InputError(
            f"{folder}: can't resume, because {', '.join(changed)} changed since these results were stored. "
            "Use --overwrite to start again, or --out for another folder."
        )
    return dict(study["runs"])


def _processes(chain: list[dict[str, Any]]) -> list[dict[str, Any]]:
    return [link for link in chain if "process" in link]


def _same_chain(stored: Mapping[str, Any], chain: list[dict[str, Any]]) -> bool:
    """The first version stored only the type of a controller object, which for a dataclass has its settings.

    Any other object with settings can't be told from a changed one. That is harmless only if its run is
    unfinished, since that starts again.
    """
    if "checkpoint_layout" in stored or len(stored["chain"]) != len(chain):
        return bool(stored["chain"] == chain)
    is_unfinished = stored["status"] != "complete"
    return all(
        old == new
        or (old == {"type": new.get("type")} and (is_unfinished or "(" in old["type"] or not new["settings"]))
        for old, new in zip(stored["chain"], chain, strict=True)
    )


def _in_todays_form(settings: dict[str, Any], now: dict[str, Any]) -> dict[str, Any]:
    """A scenario that the first version stored, with today's keys and defaults, which are no change."""
    try:
        filled = ScenarioFile.model_validate(settings).model_dump(mode="json", exclude_none=True)
    except ValueError:
        return settings
    for name, profile in filled.get("profiles", {}).items():
        for key, default in _FORMER_DEFAULTS.items():
            if profile.get(key) == default and key not in now.get("profiles", {}).get(name, {}):
                del profile[key]
    return filled | {"time": settings["time"]}


def _remove(paths: list[Path]) -> None:
    for path in paths:
        if path.is_dir() and not path.is_symlink():
            (path / layout.MANIFEST).unlink(missing_ok=True)  # first, so that no half-removed run opens
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)
