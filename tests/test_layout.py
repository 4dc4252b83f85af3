"""The package is laid out as the manual says."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "pymc_latentslice"
PAGE = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")


def assert_imports_run_down(parent, folders):
    assert set(folders) == {path.parent.name for path in parent.glob("*/__init__.py")}
    prefix = r"\.".join(parent.relative_to(ROOT).parts)
    for rank, folder in enumerate(folders):
        for module in (parent / folder).rglob("*.py"):
            source = module.read_text(encoding="utf-8")
            imported = re.findall(rf"^\s*from {prefix}\.(\w+)", source, re.MULTILINE)
            assert set(imported) <= set(folders[rank:]), module


def test_imports_run_down_the_table_of_folders():
    assert_imports_run_down(PACKAGE, re.findall(r"^\| `(\w+)/` \|", PAGE, re.MULTILINE))


def test_each_folder_of_density_imports_only_from_those_before_it():
    folders = re.findall(r"^\d\. `(\w+)/` ", PAGE, re.MULTILINE)
    assert_imports_run_down(PACKAGE / "density", folders[::-1])


def test_sampling_knows_no_pytensor():
    for module in (PACKAGE / "sampling").rglob("*.py"):
        source = module.read_text(encoding="utf-8")
        assert not re.search(r"^\s*(from|import) (pytensor|pymc)\b", source, re.MULTILINE), module
