"""Finding the parts of a CGMES model, and saying what is missing."""

import io
import zipfile

import pytest

from simgrid import InputError, load_grid
from simgrid.formats.pandapower import cgmes

EQUIPMENT = "<md:FullModel><md:Model.profile>http://entsoe.eu/CIM/EquipmentCore/3/1</md:Model.profile>"


def zipped(name, content):
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(name, content)
    return data.getvalue()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"text", "not a ZIP archive"),
        (zipped("notes.xml", "<notes/>"), "not a CGMES model"),
        (zipped("parts/eq.zip", zipped("EQ.XML", EQUIPMENT)), r"lacks its steady-state hypothesis \(SSH\)"),
        (zipped("a.zip", zipped("b.zip", zipped("c.zip", b""))), "nest deeper"),
        (zipped("eq.xml", " " * 20_000), "unpacks to more than the limit"),
    ],
    ids=range(5),
)
@pytest.mark.parametrize("name", ["model.zip", ""], ids=["archive", "folder"])
def test_what_is_no_whole_model_is_named(tmp_path, monkeypatch, content, message, name):
    monkeypatch.setattr(cgmes, "MAX_FILE_BYTES", 10_000)
    (tmp_path / "model.zip").write_bytes(content)
    with pytest.raises(InputError, match=message):
        load_grid(tmp_path / name)
