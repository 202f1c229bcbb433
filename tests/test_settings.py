"""TOML files that are not UTF-8."""

import pytest

from bess_gym.settings import read_toml

NAMES = {"cp1251": "Батарея", "cp1250": "Łódź", "cp1253": "Μπαταρία", "cp932": "電池表", "gbk": "电池"}


@pytest.fixture
def read(tmp_path):
    def run(text, encoding):
        (tmp_path / "a.toml").write_bytes(text.encode(encoding))
        return read_toml(tmp_path / "a.toml", 1)

    return run


@pytest.mark.parametrize("encoding", NAMES)
def test_a_code_page_is_refused_in_a_value_but_harmless_in_a_comment(read, encoding):
    with pytest.raises(ValueError, match=r"not UTF-8.*Save it as UTF-8"):
        read(f'name = "{NAMES[encoding]}"', encoding)
    assert read(f"# {NAMES[encoding]}\nn = 1", encoding) == {"n": 1}


def test_western_text_is_read_with_a_warning(read):
    with pytest.warns(UserWarning, match="If 'Größe' is misspelt"):
        assert read('name = "Größe"', "cp1252") == {"name": "Größe"}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_unicode(read, encoding):
    assert read('name = "Батарея"', encoding) == {"name": "Батарея"}
