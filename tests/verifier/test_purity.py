"""What a subject has to trust does no I/O and reads no clock, in its own code or in any of ours that it imports."""

import ast

from tests.support.data import REPOSITORY

PURE = set(
    "__future__ binascii bisect codecs collections contextlib copy dataclasses datetime decimal enum functools hashlib "
    "html itertools json math operator re shlex struct sys threading typing encodings unicodedata io zlib fnmatch "
    "cryptography elementpath lxml msgspec nacl xml _sha2 _sha256".split()
)
IMPURE_CALLS = set("open print input exec eval __import__ now today utcnow write read".split())


def reachable(files):
    """Each of our files that these import, at any remove, with its syntax tree and what else it imports."""
    pending, seen = list(files), {}
    while pending:
        if (file := pending.pop()) in seen:
            continue
        tree, outside = ast.parse(file.read_text()), set()
        seen[file] = tree, outside
        for node in ast.walk(tree):
            if isinstance(node, ast.Import):
                outside |= {alias.name.split(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                outside.add(node.module.split(".")[0])
            elif isinstance(node, ast.ImportFrom):
                base = file.parents[node.level - 1].joinpath(*(node.module or "").split("."))
                candidates = [base.with_suffix(".py"), *(base / f"{alias.name}.py" for alias in node.names)]
                pending += [path for path in candidates if path.is_file()]
    return seen


def faults(*patterns):
    files = [file for pattern in patterns for file in REPOSITORY.glob(pattern)]
    assert files
    found = set()
    for file, (tree, outside) in reachable(files).items():
        functions = [node.func for node in ast.walk(tree) if isinstance(node, ast.Call)]
        called = {getattr(function, "id", None) or getattr(function, "attr", None) for function in functions}
        found |= {f"{file.relative_to(REPOSITORY)}: {name}" for name in (outside - PURE) | (called & IMPURE_CALLS)}
    return found


def test_the_verifier_imports_and_calls_nothing_that_does_io():
    assert faults("subject/verifier/*.py", "subject/saved.py", "common/proof/*.py") == set()


def test_the_same_search_finds_the_clients_io():
    assert "common/web/caller.py: aiohttp" in faults("subject/client.py")
