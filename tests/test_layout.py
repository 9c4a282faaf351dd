"""The layout is the architecture, and the manual describes the layout that there is."""

import ast
import re
from collections import Counter

import pytest

from tests.support.data import REPOSITORY

MAY_IMPORT = {
    "common": {"common"},
    "owner": {"common", "owner"},
    "publisher": {"common", "publisher"},
    "subject": {"common", "subject"},
}


# From the bottom up. A module imports only from its own folder or file, and from those on an earlier line.
LAYERS = {
    "common": [
        "errors limits",
        "system",
        "xml",
        "proof spreadsheets",
        "xpath pages store",
        "protocol",
        "replies web",
        "sites",
    ],
    "owner": [
        "policy inputs",
        "store sql",
        "signing updates",
        "publishing",
        "sites excerpts",
        "core",
        "operations",
        "service console",
        "owner",
        "__init__",
    ],
}


def imports(file):
    """Each of our modules or names that a file imports, as a path from the top, however it spells that."""
    package = ["proofpress", *file.relative_to(REPOSITORY).parts[:-1]]
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        modules = []
        if isinstance(node, ast.Import):
            modules = [alias.name.split(".") for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) + 1 - node.level] if node.level else []
            modules = [[*base, *(node.module.split(".") if node.module else ()), alias.name] for alias in node.names]
        yield from (module[1:] for module in modules if module[0] == "proofpress" and len(module) > 1)


def sources(*parts):
    return [file for part in parts for file in (REPOSITORY / part).rglob("*.py")]


@pytest.mark.parametrize("part", MAY_IMPORT)
def test_the_roles_import_common_and_never_each_other(part):
    assert {module[0] for file in sources(part) for module in imports(file)} == MAY_IMPORT[part]


@pytest.mark.parametrize("part", LAYERS)
def test_layers_run_one_way(part):
    heights = {name: height for height, line in enumerate(LAYERS[part]) for name in line.split()}
    upward = set()
    for file in sources(part):
        own = file.relative_to(REPOSITORY / part).parts[0].removesuffix(".py")
        others = {module[1] for module in imports(file) if module[0] == part} - {own}
        upward |= {f"{file.relative_to(REPOSITORY)}: {other}" for other in others if heights[other] >= heights[own]}
    assert upward == set()


def test_no_two_classes_share_a_name():
    trees = [ast.parse(file.read_text(encoding="utf-8")) for file in sources(*MAY_IMPORT, "scripts")]
    names = Counter(node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef))
    # An anchor's `Step` is in the first release's list of public names, and XPath's own word is the same.
    assert [name for name, count in names.items() if count > 1] == ["Step"]


@pytest.mark.parametrize(
    "page", [REPOSITORY / "README.md", *sorted(REPOSITORY.glob("docs/**/*.md"))], ids=lambda page: page.name
)
def test_the_manual_names_only_files_that_exist(page):
    text = page.read_text(encoding="utf-8")
    code = re.findall(r"`((?:common|owner|publisher|subject|scripts|tests)/[\w/]+(?:\.py)?)`", text)
    links = re.findall(r"\]\((?!http|#)([^)#]+)", text)
    assert [
        path
        for path in [*(REPOSITORY / name for name in code), *(page.parent / name for name in links)]
        if not path.exists()
    ] == []
