import pytest


@pytest.fixture
def table(tmp_path):
    """Write rows given as "a|b|c", with a time column before them."""

    def write(header, rows):
        lines = [f"time [s],{header}", *(f"{10 * n},{row}" for n, row in enumerate(rows.split("|")))]
        (tmp_path / "a.csv").write_text("\n".join(lines), encoding="utf-8")
        return tmp_path / "a.csv"

    return write
