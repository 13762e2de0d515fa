"""MkDocs hooks that make a site of the repository, whose pages are written for a git host."""

import ast
import posixpath
import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parents[2]
EXAMPLES = sorted((ROOT / "examples").glob("*.py"))
# Where the site has what lies outside docs/.
MOVED = {
    "README.md": "index.md",
    "CONTRIBUTING.md": "contributing.md",
    "benchmarks/README.md": "benchmarks.md",
    "LICENSE": "licence.md",
    "examples/README.md": "examples.md",
} | {f"examples/{script.name}": f"examples/{script.stem}.md" for script in EXAMPLES}
# What public functions return, and no module exports: by the module that defines it.
RECORDS = {
    "measures": ["DetectorReadings", "Gridlock", "MacroscopicDiagram", "Trajectory"],
    "_core.records": ["Node", "Link", "Demand", "Route", "Turn", "LaneGroup", "Movement", "Signal"],
    "fit.corridor": ["Calibrated", "Errors"],
    "fit.corridor_model": ["Imbalance", "Readings"],
    "datasets._catalog": ["Dataset"],
}
LINK = re.compile(r"```.*?```|`[^`\n]+`|(?<=\]\()(?!https?:)(?P<path>[^)#\s]+)", re.S)


def read(path: str | Path) -> str:
    return (ROOT / path).read_text("utf-8")


def exports(module: str) -> tuple[str, list[str]]:
    """The docstring and `__all__` of `ut` or `ut.io`, say, without importing torch."""
    path = ROOT / module.replace("ut", "unsim_torch", 1).replace(".", "/")
    tree = ast.parse(read(path / "__init__.py" if path.is_dir() else path.with_suffix(".py")))
    assigned = (node for node in tree.body if isinstance(node, ast.Assign))
    names = next(node.value for node in assigned if ast.unparse(node.targets[0]) == "__all__")
    return ast.get_docstring(tree), ast.literal_eval(names)


def modules() -> list[str]:
    package = ROOT / "unsim_torch"
    names = exports("ut")[1]
    files = {path.stem for path in package.iterdir()}
    return ["ut", *(f"ut.{name}" for name in names if name in files), "ut.envs"]


def reference(module: str) -> str:
    """A module's page. A name that `ut` shares with a module stands on that module's page."""
    about, names = exports(module)
    text = f"# {module}\n\n{about}\n\n"
    if module == "ut":
        homes = {name: home for home in modules()[1:] for name in exports(home)[1]}
        shared = [
            f"[`{n}`](./{homes[n]}.md#unsim_torch{homes[n][2:]}.{n})" for n in names if n in homes
        ]
        text += f"These are in `ut` too: {', '.join(shared)}.\n\n"
        names = [name for name in names if name not in homes and f"ut.{name}" not in modules()]
        names = list(dict.fromkeys(["Scenario", "TrafficLayer", "Result", *names]))
    return text + "".join(f"::: unsim_torch{module[2:]}.{n}\n{options(n)}\n" for n in names)


def records() -> str:
    text = "# Returned records\n\nFunctions return these, so there is no need to import them.\n\n"
    paths = (f"unsim_torch.{module}.{name}" for module, names in RECORDS.items() for name in names)
    return text + "".join(f"::: {path}\n\n" for path in paths)


def options(name: str) -> str:
    """Leave out a rule's methods, and the constructors that only a layer calls."""
    if name in ("Result", "State"):
        return "    options: {merge_init_into_class: false}\n"
    return (
        "    options: {members: false, inherited_members: false}\n"
        if name in exports("ut.routing")[1]
        else ""
    )


def example_pages() -> dict[str, str]:
    return {
        f"examples/{script.stem}.md": f"# {script.name}\n\n````python\n{read(script)}````\n"
        for script in EXAMPLES
    }


def site_path(path: str) -> str:
    return MOVED.get(path, path.removeprefix("docs/"))


def on_config(config):
    """Each table under the README's heading "Docs" is a section of the menu."""
    config.nav = [{"Home": "index.md"}]
    for table in re.findall(r"(?:^\|.*\n)+", read("README.md").split("\n## Docs\n")[1], re.M):
        rows = re.findall(r"^\| \[(.*?)\]\((.*?)\)", table, re.M)
        entries = [{title: site_path(path)} for title, path in rows]
        for entry in entries:
            if entry.get("API reference"):
                generated = [{module: f"api/{module}.md"} for module in modules()]
                generated.append({"Returned records": "api/records.md"})
                entry["API reference"] = [{"Overview": "api.md"}, *generated]
        config.nav.append({table.split("|")[1].strip().capitalize(): entries})
    config.not_in_nav = type(config.exclude_docs).from_lines(["/examples/", "/licence.md"])


def on_files(files, config):
    pages = {page: read(path) for path, page in MOVED.items() if path.endswith(".md")}
    pages["licence.md"] = f"# Licence\n\n{read('LICENSE')}"
    pages |= {f"api/{module}.md": reference(module) for module in modules()} | example_pages()
    pages["api/records.md"] = records()
    for page, content in pages.items():
        files.append(File.generated(config, page, content=content))


def on_page_markdown(markdown, page, **_):
    """Turn links between files of the repository into links between pages of the site."""
    here = page.file.src_uri
    if here.startswith(("api/", "examples/")):
        return markdown
    origin = next((path for path, moved in MOVED.items() if moved == here), f"docs/{here}")

    def relink(match: re.Match[str]) -> str:
        if not match["path"]:
            return match[0]
        return site_path(posixpath.normpath(posixpath.join(posixpath.dirname(origin), match[0])))

    markdown = LINK.sub(relink, markdown)
    if here == "api.md":
        markdown = re.sub(r"^\| `(ut[.\w]*)` \|", r"| [`\1`](api/\1.md) |", markdown, flags=re.M)
    return markdown
