import pytest

import bundlereg as br


@pytest.fixture
def read(tmp_path):
    def written(content, name="data.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return br.read(tmp_path / name, **options)

    return written


@pytest.fixture
def book(tmp_path):
    def written(**sheets):
        made = pytest.importorskip("openpyxl").Workbook()
        for name, rows in sheets.items():
            sheet = made.create_sheet(name)
            for row in rows:
                sheet.append(row)
        made.save(tmp_path / "data.xlsx")
        return tmp_path / "data.xlsx"

    return written
