"""The code in the README and the docs runs, and their links lead somewhere."""

import re
import textwrap
from pathlib import Path
from urllib.parse import unquote

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
FENCE = re.compile(r"^ *```(\w*)[^\n]*\n(.*?)^ *```", re.MULTILINE | re.DOTALL)


def python_blocks(page):
    """Give each block, after enough empty lines that a traceback points into the page."""
    text = page.read_text(encoding="utf-8")
    return [
        "\n" * text.count("\n", 0, block.start(2)) + textwrap.dedent(block[2])
        for block in FENCE.finditer(text)
        if block[1] == "python"
    ]


def prose(page):
    return FENCE.sub("", page.read_text(encoding="utf-8"))


def links(page):
    """Give the targets of the links and pictures that stay inside the project."""
    text = re.sub(r"`[^`\n]*`", "", prose(page))
    found = re.findall(r"\]\(([^)\s]+)|^\[[^\]]+\]: *(\S+)|(?:src|href)=\"([^\"]+)", text, re.M)
    return [target for target in map("".join, found) if not re.match(r"[a-z]+:", target)]


def anchors(page):
    headings = re.findall(r"^#+ +(.*)", prose(page), re.MULTILINE)
    return {
        re.sub(r"[^\w -]", "", heading).strip().lower().replace(" ", "-") for heading in headings
    }


def name(page):
    return page.relative_to(ROOT).as_posix()


@pytest.mark.parametrize("page", [page for page in PAGES if python_blocks(page)], ids=name)
def test_code_runs(page, tmp_path, monkeypatch):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("agg")
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    try:
        for block in python_blocks(page):
            exec(compile(block, str(page), "exec"), namespace)
    finally:
        pyplot.close("all")


@pytest.mark.parametrize("page", [*PAGES, ROOT / "datasets" / "README.md"], ids=name)
def test_links_lead_somewhere(page):
    broken = []
    for link in links(page):
        path, _, anchor = unquote(link).partition("#")
        target = (page.parent / path).resolve() if path else page.resolve()
        found = target.exists() and target.is_relative_to(ROOT.resolve())
        if not found or (anchor and target.suffix == ".md" and anchor not in anchors(target)):
            broken.append(link)
    assert not broken


def test_pages_are_read_as_markdown(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "# The `r` option\n[a](a.md#top) ![b](b.png) [c](https://example.org) `f[0](x)`\n"
        "```bash\n# no heading [d](d.md)\n```\n- item\n  ```python\n  x = 1\n  ```\n"
    )
    assert links(page) == ["a.md#top", "b.png"]
    assert anchors(page) == {"the-r-option"}
    assert python_blocks(page) == ["\n" * 7 + "x = 1\n"]
