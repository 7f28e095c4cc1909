"""MkDocs hooks that add to the site what lies outside docs/, and keep the links to it working."""

import posixpath
import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
LINK = re.compile(r"(?<=\]\()([\w./-]+)(?=(?:#[\w-]+)?\))")
MODULES = ["prox", "smooth", "operators", "cvxpy", "baselines", "plot"]
LANGUAGES = {".py": "python", ".toml": "toml"}


def _directive(name, **options):
    lines = [f"      {key}: {value}" for key, value in options.items()]
    return "\n".join([f"::: {name}", *(["    options:", *lines] if lines else [])]) + "\n\n"


def _module(name):
    return _directive(name, heading_level=1, show_root_full_path="true")


def _main_page():
    """The package's own names, in the order in which a newcomer needs them."""
    first = ["minimize", "MinimizeSolution", "solve", "Problem", "Solution", "solve_qp"]
    exported = (ROOT / "madmm_jax" / "__init__.py").read_text("utf-8").partition("__all__")[2]
    rest = [name for name in re.findall(r'"(\w+)"', exported) if name not in [*first, *MODULES]]
    names = sorted(set(rest) - {"Status"}, key=str.lower)
    return (
        "# madmm_jax\n\n"
        + "".join(_directive(f"madmm_jax.{name}") for name in first + names)
        + _directive("madmm_jax._model.solution.Result")
        + _directive("madmm_jax.Status", show_if_no_docstring="true", members_order="source")
    )


REFERENCE = {"madmm_jax": _main_page()} | {name: _module(f"madmm_jax.{name}") for name in MODULES}
REFERENCE["prox"] += _directive("madmm_jax.prox._base.Prox", members=["__call__", "value"])


def _source_pages():
    """The files outside docs/ to which a page links, each with the name of its own page."""
    linked = set()
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        targets = LINK.findall(page.read_text(encoding="utf-8"))
        linked |= {(page.parent / target).resolve() for target in targets}
    outside = [path for path in linked if path.is_file() and ROOT / "docs" not in path.parents]
    names = sorted(path.relative_to(ROOT).as_posix() for path in outside)
    return {name: f"source/{name.lstrip('.')}.md" for name in names if name != "README.md"}


def on_config(config):
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    manual = re.findall(r"^\| \[(.+?)\]\(docs/([\w-]+\.md)\) \|", readme, re.MULTILINE)
    config.nav = [
        {"Start": "index.md"},
        *({title: page} for title, page in manual),
        {"Reference": [{name: f"reference/{name}.md"} for name in REFERENCE]},
        {"Source of the examples": [{Path(name).name: at} for name, at in _source_pages().items()]},
    ]


def on_files(files, config):
    pages = {"index.md": (ROOT / "README.md").read_text(encoding="utf-8")}
    pages |= {f"reference/{name}.md": text for name, text in REFERENCE.items()}
    for name, page in _source_pages().items():
        language, text = LANGUAGES.get(Path(name).suffix, "text"), (ROOT / name).read_text("utf-8")
        pages[page] = f"# {name}\n\n````{language}\n{text}````\n"
    for page, content in pages.items():
        files.append(File.generated(config, page, content=content))


def on_page_markdown(markdown, page, config, files):
    """Links are written for the repository. Point them at the pages of the site."""
    if "/" in page.file.src_uri:
        return markdown
    folder = "" if page.is_homepage else "docs"
    pages = _source_pages() | {"README.md": "index.md"}

    def in_site(link):
        target = posixpath.normpath(posixpath.join(folder, link[0]))
        return pages.get(target, target.removeprefix("docs/"))

    return LINK.sub(in_site, markdown)
