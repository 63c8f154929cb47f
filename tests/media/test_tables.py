import pytest

from dmvc_torch import DmvcError
from dmvc_torch.media.tables import read_table

CELLS = [["файл", "x"], ["лёд, 1.png", "1,5"]]
TEXT = "файл;x\r\n\r\nлёд, 1.png ;1,5\r\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("text", [TEXT, f"sep=;\n{TEXT}", TEXT.replace(";", "\t"), 'файл,x\n"лёд, 1.png","1,5"'])
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, text, encoding):
    (tmp_path / "a.csv").write_bytes(("\ufeff" * (encoding == "utf-16-be") + text).encode(encoding))
    assert [row.cells for row in read_table(tmp_path / "a.csv")] == CELLS


@pytest.mark.parametrize(("name", "encoding"), [("лёд", "cp1251"), ("café", "cp1252"), ("台所", "shift_jis")])
def test_a_code_page_is_refused_and_not_guessed(tmp_path, name, encoding):
    (tmp_path / "a.csv").write_bytes(f"file,x\n{name}.png,1\n".encode(encoding))
    with pytest.raises(DmvcError, match=r"a.csv, line 2: it is not text in UTF-8 or UTF-16; save it as UTF-8"):
        read_table(tmp_path / "a.csv")
