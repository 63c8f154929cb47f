"""The README and the manual: their links lead somewhere, and their commands and snippets run, on tiny files."""

import doctest
import inspect
import re
import shlex
import shutil
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import av
import pytest
import torch
from scenery import panorama_pair, stereo_clip, texture, views, write_video, x264

import dmvc_torch
from dmvc_torch.cli import main
from dmvc_torch.media.pixels import to_pillow

ROOT = Path(__file__).parents[1]
PAGES = [
    ROOT / "README.md",
    ROOT / "CONTRIBUTING.md",
    ROOT / "CHANGELOG.md",
    ROOT / "checkpoints/README.md",
    *sorted(ROOT.glob("docs/**/*.md")),
]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
PACKAGES = [
    dmvc_torch,
    *(getattr(dmvc_torch, each) for each in ("ldpc", "mrf", "progressive", "pyramid", "sideinfo", "sphere", "viz")),
]
PUBLIC = {f"{package.__name__}.{name}": getattr(package, name) for package in PACKAGES for name in package.__all__}
# Added to a command, so that it does the same in less time.
SHORTER = {
    "train prior": "--steps 1 --batch-size 1",
    "train dictionary": "--steps 1 --resolution 16",
    "evaluate": "--qualities 50",
}


def text_of(page):
    return page.read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def examples(tmp_path_factory):
    """The files that the manual speaks of."""
    folder, (right, left) = tmp_path_factory.mktemp("examples"), views(24, 32, (3, 0))
    pictures = {"panoramas/a": texture(32, 64), "left/a": left, "left/b": right}
    pictures |= {f"{each}{name}": view for each in ("", "next/") for name, view in (("left", left), ("right", right))}
    pictures |= dict(zip(("up", "down"), posed := panorama_pair(96)[:2], strict=True))
    pictures |= dict(zip(("walk/1", "walk/2"), posed, strict=True))
    pictures |= {f"scenes/a/{number}": view for number, view in enumerate(views(104, 104, (3, 0)))}
    for name, pixels in pictures.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        to_pillow(pixels.numpy()).save(folder / f"{name}.png")
    first, second = (to_pillow(each.numpy()) for each in (left, right))
    first.save(folder / "photo.mpo", save_all=True, append_images=[second])
    shutil.copytree(folder / "scenes", folder / "footage")
    (folder / "calib.txt").write_text("cam0=[30 0 16; 0 30 12; 0 0 1]\ncam1=[30 0 16; 0 30 12; 0 0 1]\nbaseline=1\n")
    (folder / "right.dmvc").write_bytes(dmvc_torch.encode(right))
    (folder / "streams").mkdir()
    for name, view in (("a", right), ("b", left)):
        (folder / f"streams/{name}.dmvc").write_bytes(dmvc_torch.encode(view))
    (folder / "archive").mkdir()
    for seed in range(3):
        (folder / f"archive/{seed}.dmvc").write_bytes(dmvc_torch.encode(texture(64, 64, seed=seed)))
    for camera, name, frames in zip(("left", "right"), ("other-camera", "clip"), stereo_clip(2, 32, 32), strict=True):
        (folder / f"{camera}.h264").write_bytes(x264(frames))
        write_video(folder / f"{name}.mp4", [av.VideoFrame.from_ndarray(f[0].numpy(), "gray") for f in frames], "h264")
    return folder


@each_page
def test_the_links_lead_to_pages_and_their_headings(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text_of(page)):
        found = page.parent / (target or page.name)
        assert found.exists(), target
        headings = re.findall(r"^#+ (.*)", text_of(found), re.MULTILINE) if anchor else [""]
        assert anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]
    assert all((ROOT / name).exists() for name in re.findall(r"python ((?:benchmarks|notebooks)/\S+py)", text_of(page)))


@each_page
def test_the_commands_and_the_snippets_run(page, examples, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(examples, tmp_path / "work"))
    torch.manual_seed(0)
    with ExitStack() as stack:
        address = "ws://127.0.0.1:8765"
        for language, block in re.findall(r"```(sh|python)\n(.*?)```", text_of(page), re.DOTALL):
            if language == "python":
                exec(block, {})
                continue
            for line in block.splitlines():
                line = re.sub(r"^torchrun .* dmvc_torch", "dmvc", line)  # the batches' tests run it under torchrun
                line += "".join(f" {more}" for command, more in SHORTER.items() if line.startswith(f"dmvc {command}"))
                program, *words = shlex.split(line.replace("ws://127.0.0.1:8765", address), comments=True)
                if program == "make":
                    assert f"\n{words[0]}:" in text_of(ROOT / "Makefile")
                elif words[-1] == "&":
                    command = [sys.executable, "-m", "dmvc_torch", *words[:-1], "--port", "0"]
                    camera = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE, text=True))
                    stack.callback(camera.terminate)
                    address = camera.stdout.readline().split()[1].rpartition("/")[0]
                else:
                    assert (program, main(words)) == ("dmvc", 0), line


def test_the_papers_table_names_code_and_tests_that_exist():
    rows = re.findall(r"`(\S+)::(\w+)` \| `(\S+)::(\w+)` \|$", text_of(ROOT / "docs/papers.md"), re.MULTILINE)
    assert len(rows) == text_of(ROOT / "docs/papers.md").count("::") / 2 > 30
    for source, name, tests, test in rows:
        assert re.search(rf"(def|class) {name}\b", text_of(ROOT / "dmvc_torch" / source)), name
        assert f"def {test}(" in text_of(ROOT / "tests" / tests)


def test_the_readme_lists_every_page_and_the_manual_every_public_name():
    listed = [*ROOT.glob("docs/*.md"), *ROOT.glob("notebooks/*.ipynb")]
    assert [page for page in listed if f"({page.relative_to(ROOT).as_posix()})" not in text_of(PAGES[0])] == []
    manual, names = " ".join(map(text_of, PAGES)), [name for package in PACKAGES for name in package.__all__]
    assert [name for name in names if not re.search(rf"`[\w.]*\b{name}\b", manual)] == []


def test_the_tables_are_those_of_the_benchmarks_and_each_part_has_its_place(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    import tables

    assert [page.name for page, text in tables.pages().items() if text != text_of(page)] == []
    manual = " ".join(map(text_of, PAGES))
    assert set(re.findall(r"<!-- table (\S+) -->", manual)) == {*tables.all_tables(), "gpu-times"}
    for path in {*ROOT.glob("benchmarks/results/*.json")} - {ROOT / "benchmarks/results/gpu.json"}:
        parts = re.search(r"^PARTS = (.*)", text_of(ROOT / f"benchmarks/{path.stem}.py"), re.MULTILINE)[1].split(", ")
        assert set(parts) == set(tables.stored(path.stem))


@pytest.mark.parametrize(
    "name",
    [
        "",
        "encode",
        "decode",
        "serve",
        "reply",
        "info",
        "disparity",
        "evaluate",
        "train",
        "train prior",
        "train dictionary",
    ],
)
def test_each_help_has_an_example_and_the_manual_has_its_flags(name, command):
    status, text, _ = command(f"{name} --help")
    assert status == 0 and f"Example: dmvc {name}".strip() in text
    manual, flags = (
        " ".join(map(text_of, PAGES)),
        re.findall(r"^. [ *]*(--[\w-]+)(?: +(--[\w-]+))?", text, re.MULTILINE),
    )
    assert flags and [flag for flag, other in flags if (other or flag) not in manual and flag != "--output"] == []


def test_the_help_of_decode_has_the_everyday_flags_first(command):
    text = command("decode --help")[1]
    panels = ["─ Main", "--save-received", "─ Batches", "--memory", "─ The link", "--token", "─ Codec em", "--oracle"]
    assert sorted(panels, key=text.index) == panels


@pytest.mark.parametrize(
    "name", [name for name, each in PUBLIC.items() if inspect.isfunction(each) or ">>>" in (each.__doc__ or "")]
)
def test_each_public_function_names_its_arguments_and_has_an_example_that_runs(name, examples, tmp_path, monkeypatch):
    function = PUBLIC[name]
    text, signature = inspect.getdoc(function), inspect.signature(function)
    arguments = re.findall(r"^    \**(\w+):", text.partition("Args:")[2].partition("\n\n")[0], re.MULTILINE)
    assert arguments == list(signature.parameters)
    assert ("Returns:" in text) == (signature.return_annotation is not None)
    monkeypatch.chdir(shutil.copytree(examples, tmp_path / "work"))
    torch.manual_seed(0)
    outcome = doctest.DocTestRunner().run(doctest.DocTestParser().get_doctest(text, {}, name, None, 0))
    assert outcome.attempted and not outcome.failed
