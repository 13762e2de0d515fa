"""The README and the docs: their code runs, their links lead somewhere, the site is whole."""

import ast
import inspect
import json
import re
import runpy
import subprocess
import sys
import tomllib
import typing
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

import unsim_torch as ut
from unsim_torch import measures

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
OTHERS = [ROOT / name for name in ("CONTRIBUTING.md", "benchmarks/README.md", "examples/README.md")]
TUTORIAL = ROOT / "docs" / "tutorial.md"
# A member has a heading of its own, or is listed among the attributes or arguments of its class.
DESCRIBED = r'<h3 id="[\w.]*\.(\w+)"|<b><code>(?:<[^>]*>)*(\w+)'


def snippets(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


def run(page):
    namespace = {"__name__": "__main__"}
    for number, code in enumerate(snippets(page), 1):
        exec(compile(code, f"{page.name}, snippet {number}", "exec"), namespace)
    return namespace


@pytest.mark.filterwarnings("ignore::unsim_torch.TrafficWarning")
@pytest.mark.parametrize(
    "page", [p for p in PAGES[1:] if snippets(p) and p != TUTORIAL], ids=lambda p: p.name
)
@pytest.mark.slow
def test_snippets_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert any(not name.startswith("__") for name in run(page))


@pytest.mark.filterwarnings("error:The gradient grew")
@pytest.mark.filterwarnings("error::unsim_torch.TrafficWarning")
def test_the_readme_names_a_toll_that_helps(capsys):
    found = run(PAGES[0])
    link = re.search(r"on link (\S+)\.", capsys.readouterr().out)[1]
    toll = found["layer"].default("toll")
    toll[found["city"].link_index(link)] += 0.1
    saved = found["hours"] - found["layer"](toll=toll).total_travel_time() / 3600
    assert saved.item() == pytest.approx(-0.1 * found["toll"].grad.min().item(), rel=0.1)
    assert saved > 0


@pytest.mark.parametrize("page", PAGES + OTHERS, ids=lambda p: str(p.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    prose = re.sub(r"`[^`\n]+`", "", page.read_text("utf-8"))
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", linked.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []


def test_the_index_lists_every_example():
    listed = re.findall(r"\]\((\w+\.py)\)", (ROOT / "examples" / "README.md").read_text("utf-8"))
    assert sorted(listed) == sorted(script.name for script in (ROOT / "examples").glob("*.py"))


def test_the_citation_has_the_packages_version():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["version"]
    assert f"\nversion: {version}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


def test_the_faq_quotes_real_messages():
    texts = [
        node.value
        for path in (ROOT / "unsim_torch").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
    ]
    faq = (ROOT / "docs" / "faq.md").read_text("utf-8")
    quotes = re.findall(r"^> (?:… )?(.*) …", faq, re.M)
    assert len(quotes) == faq.count("\n> ") > 0
    assert [quote for quote in quotes if not any(quote in text for text in texts)] == []


@pytest.fixture(scope="module")
def tutorial():
    return SimpleNamespace(**runpy.run_path(str(ROOT / "docs" / "site" / "tutorial.py")))


@pytest.mark.filterwarnings("error::unsim_torch.TrafficWarning")
@pytest.mark.slow
def test_the_tutorial_prints_what_it_shows(tutorial):
    printed, figures = tutorial.run()
    shown = "".join(tutorial.OUTPUT.findall(tutorial.source()))
    # Only the trained network's error depends on rounding.
    *exact, trained = printed.splitlines()
    *expected, claimed = shown.splitlines()
    assert exact == expected
    assert float(trained.split()[1]) == pytest.approx(float(claimed.split()[1]), abs=0.03)
    assert all(figure.axes[0].has_data() for figure in figures.values())


def test_the_notebook_is_the_tutorial(tutorial):
    stored = (ROOT / "docs" / "tutorial.ipynb").read_text("utf-8")
    assert stored == tutorial.notebook(), "Run python docs/site/tutorial.py"
    cells = [cell for cell in json.loads(stored)["cells"] if cell["cell_type"] == "code"]
    assert ["".join(cell["source"]) + "\n" for cell in cells] == snippets(TUTORIAL)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder, config = tmp_path_factory.mktemp("site"), ROOT / "docs" / "site" / "mkdocs.yml"
    command = [sys.executable, "-m", "mkdocs", "build", "-f", config, "-d", folder]
    subprocess.run(command, check=True)
    return folder


def members(kind):
    """The public methods and properties that the project defines on a class, and its fields."""
    for base in kind.__mro__:
        if base.__module__.startswith("unsim_torch"):
            names = {*vars(base), *vars(base).get("__annotations__", ())}
            yield from (n for n in names if n[0] != "_" and not hasattr(torch.nn.Module, n))


def returned(value):
    """The project's classes that a function returns, or a class's methods and fields give."""
    if inspect.isclass(value):
        fields = getattr(value, "__annotations__", {})
        for name in members(value):
            member = getattr(value, name, None)
            yield from classes(fields.get(name))
            if inspect.isfunction(function := getattr(member, "fget", member)):
                yield from returned(function)
    elif inspect.isfunction(value):
        yield from classes(value.__annotations__.get("return"))


def classes(annotation):
    if inspect.isclass(annotation) and annotation.__module__.startswith("unsim_torch"):
        yield annotation
    for argument in typing.get_args(annotation):
        yield from classes(argument)


@pytest.mark.slow
def test_the_reference_describes_everything_public(site):
    pages = "".join(page.read_text("utf-8") for page in (site / "api").glob("*.html"))
    entries = dict(
        re.findall(r'<h2 id="unsim_torch[\w.]*\.(\w+)"(.*?)(?=<h2|</article)', pages, re.S)
    )
    modules = [ut, *(vars(ut)[name] for name in ut.__all__ if inspect.ismodule(vars(ut)[name]))]
    public = {name: getattr(m, name) for m in (*modules, measures) for name in m.__all__}
    public |= {kind.__name__: kind for value in public.values() for kind in returned(value)}
    assert {"Gridlock", "Link", "Errors"} < public.keys()
    missing = []
    for name, value in public.items():
        if inspect.ismodule(value):
            continue
        if name not in entries or not value.__doc__:
            missing.append(name)
        elif inspect.isclass(value) and not issubclass(value, ut.routing.Routing):
            described = {a or b for a, b in re.findall(DESCRIBED, entries[name])}
            missing += [f"{name}.{member}" for member in members(value) if member not in described]
    assert missing == []


@pytest.mark.slow
def test_the_site_loads_nothing_from_other_hosts(site):
    loads = r"""<(?:script|link|img|iframe)\b[^>]*\b(?:src|href)="(?:https?:)?//[^"]*"""
    pages = list(site.rglob("*.html"))
    assert len(pages) > len(PAGES)
    assert [found for page in pages for found in re.findall(loads, page.read_text("utf-8"))] == []
