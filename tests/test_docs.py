import re
from pathlib import Path

import pytest
import torch
from scenery import views

from dmvc_torch.formats.pictures import to_pillow

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "checkpoints/README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_the_links_lead_somewhere_and_the_snippets_run(page, tmp_path, monkeypatch):
    text = page.read_text(encoding="utf-8")
    assert [link for link in re.findall(r"\]\((?!http)([^)#]+)", text) if not (page.parent / link).exists()] == []
    monkeypatch.chdir(tmp_path)
    for name, view in zip(("right.png", "left.png"), views(24, 32, (3, 0)), strict=True):
        to_pillow(view.numpy()).save(name)
    torch.manual_seed(0)
    for snippet in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(snippet, {})
