"""The manual's code runs, and its links lead somewhere."""

import functools
import re
from pathlib import Path

import pymc as pm
import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_code_runs_and_prints_what_is_shown(page, monkeypatch, capsys):
    quick = {"draws": 100, "tune": 100, "chains": 2, "cores": 1, "progressbar": False}
    monkeypatch.setattr(pm, "sample", functools.partial(pm.sample, random_seed=1, **quick))
    namespace = {}
    for code in blocks(page, "python"):
        exec(code, namespace)
    printed = capsys.readouterr().out
    for shown in blocks(page, "text"):
        assert shown in printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target
