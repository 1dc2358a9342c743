"""An editable copy of a scenario, with the files that it names."""

import io
import json
import os
import re
import shutil
import tomllib
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

from simgrid.errors import InputError
from simgrid.formats.grid_tables import table_files
from simgrid.formats.meters.files import check_file, meter_files
from simgrid.formats.sources import is_named_grid
from simgrid.formats.text import read_text
from simgrid.scenario.loading.assembly import grid_of
from simgrid.scenario.loading.catalogue import FILE_NAME, scenario_file
from simgrid.scenario.loading.objects import as_file, is_document, lift_objects
from simgrid.scenario.model import Timeline
from simgrid.scenario.schema.document import read_document, validate
from simgrid.scenario.schema.profiles import FileProfile
from simgrid.scenario.schema.sections import FORMAT_VERSION, ScenarioFile
from simgrid.scenario.timeline import seconds

_TEMPLATE = """\
# Run it with `simgrid run scenario.toml`; `simgrid check scenario.toml` says what was read and assumed.
format = {version}
seed = 0

[run]
controllers = ["none", "rule", "dca"]

[grid]
source = {source}
storage = "replay"  # or "dispatch", which makes batteries of the grid's storage, or "ignore"
# vm_min_pu = 0.95  # in place of the grid's own limits
# vm_max_pu = 1.05

[time]
start = {start}
end = {end}  # exclusive
step = "{step_min:g}min"
zone = "{zone}"

[loads]
{load_profile}
scale = 1.0

[renewables]
{plant_profiles}
pv_scale = 1.0  # on rating and output
wind_scale = 1.0

# [[storage]]
# buses = [{bus}]
# capacity_mwh = 1.0
# max_charge_mw = 0.5
"""


def copy_scenario(source: str | Path | Mapping[str, Any], folder: str | Path) -> Path:
    """Write `folder`/scenario.toml from a scenario or a grid, and return its path. Nothing is overwritten.

    The pandas objects and the grid in a dict become files in `folder`/inputs.
    """
    folder, home, contents = Path(folder), Path(), dict[Path, bytes | Path]()
    if not isinstance(source, str | Path):
        text, where = _from_dict(source, contents), "scenario"
        document = tomllib.loads(text)
    elif path := scenario_file(source):
        text, home, where, document = read_text(path), path.parent, str(path), read_document(path)
    else:
        text, where = _from_grid(source), str(source)
        document = tomllib.loads(text)
    file, problems = validate(document, where)
    if problems or not file:
        raise InputError(*problems)
    for name in [name for name in dict.fromkeys(_named_files(file)) if Path(name) not in contents]:
        place = Path(name)
        if place.suffix.lower() == ".dss":
            text = _renamed(text, name, _add_opendss_model(home / name, contents).as_posix())
            continue
        if place.is_absolute() or ".." in place.parts:
            place = _free_place(Path("inputs") / (home / name).resolve().name, contents)
            text = _renamed(text, name, place.as_posix())
        is_grid_folder = file.grid is not None and name == file.grid.source
        for inner in _inside(home / name, is_grid_folder):
            check_file(home / name / inner)
            contents[place / inner] = home / name / inner
    contents[Path(FILE_NAME)] = text.encode()
    _write(folder, contents)
    return folder / FILE_NAME


def _add_opendss_model(master: Path, contents: dict[Path, bytes | Path]) -> Path:
    """Add all the files that a master file reads, laid out as they are. Returns the master's new place."""
    from simgrid.formats.opendss import model_files

    files, place = model_files(master), _free_place(Path("inputs/grid"), contents)
    top = os.path.commonpath([file.parent for file in files])
    contents |= {place / file.relative_to(top): file for file in files}
    return place / files[0].relative_to(top)


def _from_dict(source: Mapping[str, Any], contents: dict[Path, bytes | Path]) -> str:
    """The dict as TOML. The files for its objects are added to `contents`."""
    import tomli_w

    objects: dict[str, Any] = {}

    def as_toml(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: as_toml(item) for key, item in value.items() if item is not None}
        if isinstance(value, str) and value in objects:
            suffix, data = as_file(objects[value], value)
            contents[place := Path("inputs", value.strip("<>") + suffix)] = data
            return place.as_posix()
        return list(map(as_toml, value)) if isinstance(value, list) else value

    document = as_toml(lift_objects(source if is_document(source) else {"grid": source}, objects))
    try:
        return tomli_w.dumps(document)
    except TypeError as error:
        raise InputError(f"scenario: it holds a value that a file can't ({error}).") from None


def _from_grid(source: str | Path) -> str:
    grid = grid_of(source)
    start, end, step_s, zone = "2026-01-01", "2027-01-01", 900, "UTC"
    if own := grid.profiles:
        first = datetime.fromtimestamp(seconds(own.start, own.zone), UTC)
        time = Timeline(first, own.step_s, len(own.shapes), own.zone)
        start, end = (
            f"{time.at(t).astimezone(ZoneInfo(own.zone)):%Y-%m-%dT%H:%M:%S}" for t in (0, time.intervals)
        )
        step_s, zone = own.step_s, own.zone
    # A grid's own profiles stay in force; any other grid gets the models.
    off = "# " if own else ""
    plants = [
        f'{"" if not own and k in grid.renewables.kind else "# "}{k}_profile = "{k}"' for k in ("pv", "wind")
    ]
    return _TEMPLATE.format(
        version=FORMAT_VERSION,
        source=_quoted(str(source) if is_named_grid(str(source)) else Path(source).resolve().as_posix()),
        start=start,
        end=end,
        step_min=step_s / 60,
        zone=zone,
        load_profile=f'{off}p_profile = "household"  # a model, or a name from [profiles]',
        plant_profiles="\n".join(plants),
        bus=_quoted(grid.buses.labels()[-1]),
    )


def _named_files(file: ScenarioFile) -> Iterator[str]:
    if file.grid and not is_named_grid(file.grid.source):
        yield file.grid.source
    if file.grid and file.grid.phase_table:
        yield file.grid.phase_table
    yield from (profile.file for profile in file.profiles.values() if isinstance(profile, FileProfile))
    others = (file.weather.file, file.ev and file.ev.sessions, file.ev and file.ev.stations)
    for entry in filter(None, (*file.loads.measured, *file.renewables.measured)):
        yield from (name for name in (entry.file, entry.mapping) if isinstance(name, str))
    yield from (name for name in others if isinstance(name, str))
    for chain in (
        *file.run.controllers,
        *(str(table.get("type", "")) for table in file.controllers.values()),
    ):
        yield from (
            found[1] for link in chain.split("+") if (found := re.fullmatch(r"\s*(.+\.py):\w+\s*", link))
        )


def _inside(path: Path, is_grid: bool) -> list[Path]:
    """The files of a folder of grid tables or of meters, relative to it; for a file, the empty path."""
    if not path.is_dir():
        return [Path()]
    if not is_grid:
        return [Path(file.name) for file in meter_files(path)]
    files = path.glob("*.csv") if (path / "Node.csv").exists() else table_files(path).values()
    return [Path(file.name) for file in files]


def _free_place(wish: Path, contents: dict[Path, bytes | Path]) -> Path:
    while any(used.is_relative_to(wish) for used in contents):
        wish = wish.with_stem(f"{wish.stem}-2")
    return wish


def _renamed(text: str, old: str, new: str) -> str:
    """Replace a path in the TOML text, whichever way its slashes lean, and keep the comments."""
    pattern = r"[/\\]{1,2}".join(map(re.escape, old.split("/")))
    text, count = re.subn(rf"""(?<=["'+ ]){pattern}(?=[/\\]?["':])""", lambda _: _quoted(new)[1:-1], text)
    if not count:
        raise InputError(
            f"{old} lies outside the scenario's folder, and its path can't be rewritten; move it there."
        )
    return text


def _quoted(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False)


def _write(folder: Path, contents: dict[Path, bytes | Path]) -> None:
    """Each file from its bytes, or from the file that it copies, which may be too large to hold."""
    try:
        if taken := [folder / place for place in contents if (folder / place).exists()]:
            raise InputError(
                f"{taken[-1]} exists already, and nothing is overwritten. Choose another folder."
            )
        for place, data in contents.items():
            (folder / place).parent.mkdir(parents=True, exist_ok=True)
            original = data.open("rb") if isinstance(data, Path) else io.BytesIO(data)
            with original, (folder / place).open("xb") as copy:
                shutil.copyfileobj(original, copy)
    except OSError as error:
        raise InputError(f"{error.filename or folder}: it can't be written ({error.strerror}).") from None
