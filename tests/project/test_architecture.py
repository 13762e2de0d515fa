"""docs/architecture.md points at functions that exist, for every section of docs/model.md."""

import pkgutil
import re
from pathlib import Path

DOCS = Path(__file__).resolve().parents[2] / "docs"


def rows():
    table = (DOCS / "architecture.md").read_text("utf-8").split("## Where each equation is")[1]
    lines = [line for line in table.split("\n## ")[0].splitlines() if line.startswith("|")]
    return [[cell.strip() for cell in line.strip("|").split("|")] for line in lines[2:]]


def test_every_function_exists():
    for _, equation, holders in rows():
        names = re.findall(r"`([\w.]+)`", holders)
        assert names, equation
        for name in names:
            assert callable(pkgutil.resolve_name(f"unsim_kernels.{name}")), name


def test_every_section_of_the_model_is_covered():
    sections = set(re.findall(r"^## (.*)", (DOCS / "model.md").read_text("utf-8"), re.M))
    assert {section for section, _, _ in rows()} == (sections | {"Junctions", "Equilibrium"}) - {
        "Differences from the paper"
    }
