"""Site files as Windows editors save them."""

import pytest

from leakflow.schemas.errors import InputError
from leakflow.schemas.site import Archive, Site
from leakflow.storage.toml_files import load_toml


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_encodings_and_line_ends(tmp_path, encoding, end):
    text = ["# 15 °C", r'path = "año\\new"', 'time = "Fécha"', ""]
    (tmp_path / "a.toml").write_bytes(end.join(text).encode(encoding))
    assert load_toml(tmp_path / "a.toml", Archive) == Archive(path=r"año\new", time="Fécha")


@pytest.mark.parametrize(
    ("line", "cure"),
    [
        (r'path = "C:\Users\data"', "write paths with /"),
        (r'path = "archive\new"', "write paths with /"),
        (r'P1 = { from = "A", route = "maps\north.kml" }', "write paths with /"),
        ("path = \u201carchive\u201d", "curly"),
        ("hold_s = 1,5", "decimal point"),
    ],
)
def test_slips_are_explained(tmp_path, line, cure):
    (tmp_path / "a.toml").write_text(f'time = "t"\n{line}\n', encoding="utf-8")
    with pytest.raises(InputError, match=f"line 2.*{cure}"):
        load_toml(tmp_path / "a.toml", Archive)


@pytest.mark.parametrize("encoding", ["cp1251", "gbk"])
def test_another_code_page_is_not_taken_for_a_western_one(tmp_path, encoding):
    (tmp_path / "a.toml").write_text('path = "архив"\ntime = "t"', encoding=encoding)
    with pytest.raises(InputError, match="save it as UTF-8"):
        load_toml(tmp_path / "a.toml", Archive)


@pytest.mark.parametrize(
    "line",
    [
        'archive = "postgresql://ann:hunter2@db/plant"',
        'archive.path = ["postgresql://ann:hunter2@db/plant"]',
        'archive.url_env = "postgresql://ann:hunter2@db/plant"',
        'alerts.urls_env = "mailto://ann:hunter2@example.org"',
    ],
)
def test_a_url_in_the_wrong_place_is_not_repeated(tmp_path, line):
    (tmp_path / "a.toml").write_text(line)
    with pytest.raises(InputError, match=line.split()[0]) as refusal:
        load_toml(tmp_path / "a.toml", Site)
    assert "hunter2" not in str(refusal.value)


def test_a_number_in_quotation_marks_and_an_empty_name_get_their_cures(tmp_path):
    (tmp_path / "a.toml").write_text('path = ""\nhold_s = "600"')
    with pytest.raises(InputError, match=r"path: empty; fill it in\n.*hold_s.*without quotation"):
        load_toml(tmp_path / "a.toml", Archive)
