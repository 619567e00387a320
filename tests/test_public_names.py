"""Everything public is kept for good, so the API page must list exactly what is exported."""

import importlib
import re
from pathlib import Path

import pytest

PAGE = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
SECTIONS = dict(re.findall(r"^## (lqoid\S*)\n(.*?)(?=^## )", PAGE, re.MULTILINE | re.DOTALL))


@pytest.mark.parametrize("name", SECTIONS)
def test_the_page_lists_the_exports(name):
    module = importlib.import_module(name)
    cells = re.findall(r"^\| (`.*?) \|", SECTIONS[name], re.MULTILINE)
    listed = set(re.findall(r"`(\w+)`", " ".join(cells)))
    assert listed == {item for item in module.__all__ if callable(getattr(module, item))}
    assert all(getattr(module, item).__doc__ for item in listed)
