"""The package is laid out as the manual says."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_imports_run_down_the_table_of_folders():
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    folders = re.findall(r"^\| `(\w+)/` \|", page, re.MULTILINE)
    package = ROOT / "pymc_latentslice"
    assert set(folders) == {path.parent.name for path in package.glob("*/__init__.py")}
    for rank, folder in enumerate(folders):
        for module in (package / folder).rglob("*.py"):
            source = module.read_text(encoding="utf-8")
            imported = re.findall(r"^\s*from pymc_latentslice\.(\w+)", source, re.MULTILINE)
            assert set(imported) <= set(folders[rank:]), module
