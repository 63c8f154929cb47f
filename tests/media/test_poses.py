import math

import pytest

from dmvc_torch import DmvcError
from dmvc_torch.media.calibration.pose_tables import parse_pose, read_pose_table

PLAIN = "file,x,y,z,yaw\ncafé.png,1.5,-2,0,90\nb.png,0,0,0.25,\n"
EXPECTED = [("café.png", (1.5, -2, 0, 90, 0, 0)), ("b.png", (0, 0, 0.25, 0, 0, 0))]
GERMAN = PLAIN.replace(",", ";").replace("1.5", "1,5").replace("0.25", "0,25")
TABLES = {
    "plain.csv": PLAIN.encode(),
    "excel.csv": PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
    "western.csv": ("sep=;\r\n" + GERMAN).encode(),
    "unicode.tsv": PLAIN.replace(",", "\t").encode("utf-16"),
    "mac.csv": PLAIN.replace("\n", "\r").encode(),
    "padded.csv": ("\n" + PLAIN.replace("\n", ",,\n") + ",,,,,,\n\n").encode(),
    "quoted.csv": (
        '"File Name", X ,Y,Z,Yaw (°),Notes\n"café.png","1,5",\u22122,0,90°,"a, b"\nb.png,0,0,2.5E-1'
    ).encode(),
    "units.csv": f"z_mm,X (cm),y [metres],image,yaw (rad)\n0,150,-2,café.png,{math.pi / 2}\n250,0,0,b.png,0".encode(),
    "titled.csv": ("Table 1\n;position;;;\n" + GERMAN).encode(),
    "numpy.csv": "# a note\n# y,x,z,file,yaw\n-2,1.5,0,café.png,90\n0,0,.25,b.png,0\n# the end".encode(),
    "bare.csv": PLAIN.partition("\n")[2].encode(),
    "list.json": b'[{"File": "caf\\u00e9.png", "x": "1.5", "y": -2, "z": 0, "yaw": 90}, '
    b'{"file": "b.png", "position": [0, 0, 0.25], "yaw": null}]',
    "names.json": '{"poses": {"café.png": [1.5, -2, 0, 90, 0, 0], "b.png": {"x": 0, "y": 0, "z": 0.25}}}'.encode(
        "utf-16"
    ),
}


@pytest.mark.parametrize("name", TABLES)
def test_tables_are_read_as_spreadsheets_save_them(name, tmp_path):
    (tmp_path / name).write_bytes(TABLES[name])
    rows = read_pose_table(tmp_path / name)
    assert [(row.name, row.pose) for row in rows] == [(name, pytest.approx(pose)) for name, pose in EXPECTED]


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.csv", "", "holds no poses"),
        ("a.csv", "file,x,y\na,1,2", "needs the columns"),
        ("a.csv", "file,x,y,z\n\na,1,2,", "line 3: z is empty"),
        ("a.csv", "file,x,y,z\na,1,#REF!,3", "y is '#REF!'"),
        ("a.csv", "file,x,y,z\na,1,nan,3", "y is 'nan'"),
        ("a.csv", "file,x,y,z\na,1,5,2,5,3,5", "more cells"),
        ("a.csv", "file,x,y,z\n,1,2,3", "names no picture"),
        ("a.csv", "file,x,y,z,X\na,1,2,3,4", "two columns for x"),
        ("a.csv", "file,x,y,z,qw,qx\na,1,2,3,1,0", "has qw, but no qy"),
        ("a.csv", "file,x,y,z,yaw (grad)\na,1,2,3,100", "yaw cannot be in grad"),
        ("a.csv", 'file,x,y,z\na,"1,250",2,3', "decimal comma or thousands"),
        ("a.json", "{", "not valid JSON"),
        ("a.json", "3", "no pose table"),
        ("a.json", '{"a": [1, 2]}', "entry 1: a pose is a list"),
        ("a.json", '{"a": [1, 2, 3], "a": [1, 2, 4]}', "appears twice"),
    ],
)
def test_a_bad_table_is_refused_with_its_place(name, text, cause, tmp_path):
    (tmp_path / name).write_text(text)
    with pytest.raises(DmvcError, match=cause):
        read_pose_table(tmp_path / name)


def test_a_typed_pose():
    assert parse_pose(" 0, 0 ,-.2") == (0, 0, -0.2)
    for text in ("", "1,2", "1,2,3,4", "1,2,x", "1,2,inf", "1,2,1e999"):
        with pytest.raises(DmvcError, match="a pose is X,Y,Z"):
            parse_pose(text)
