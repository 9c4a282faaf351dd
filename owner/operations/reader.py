"""Writes the browser reader: one page with the owner's key pinned in it, and the module beneath it for Node.

The reader is a subject's, so its source is under `subject/browser`. The owner copies those files and runs none of them.
"""

import base64
import json
import re
from hashlib import sha256
from pathlib import Path
from string import Template

from yarl import URL

from ...common.errors import InputError
from ...common.proof.keychain import Keychain
from ...common.system import files
from ...common.web.requests import address_of

_SUBJECT = Path(__file__).parents[2] / "subject"
_SOURCE = _SUBJECT / "browser"
_IMPORT = re.compile(r'^(?:/\*\* @)?import \{[^}]*\} from "([^"]+)"(?:;| \*/)\n', re.MULTILINE)
_EXPORT = re.compile(r"^export (?:\{[^}]*\};\n)?", re.MULTILINE)


def write_reader(keys: Keychain, folder: Path, site_url: str, service_url: str | None) -> Path:
    site = address_of(site_url).removesuffix("/site.xml")
    service = None if service_url is None else address_of(service_url)
    if (folder / "site.xml").exists():
        raise InputError(
            f"{folder} holds a site. A host that could change the reader could change its checks, "
            "so write it to another folder, and serve it from an address of your own"
        )
    page = _page(keys, site, service)
    with files.file_errors("create", folder):
        folder.mkdir(parents=True, exist_ok=True)
    files.write(folder / "proofpress.mjs", _joined(_SOURCE / "site.js").encode(), public=True)
    files.write(folder / "index.html", page.encode(), public=True)
    return folder / "index.html"


def _page(keys: Keychain, site: str, service: str | None) -> str:
    script = _joined(_SOURCE / "page" / "main.js")
    style = _text(_SUBJECT / "outline.css") + _text(_SOURCE / "page" / "page.css")
    policy = {
        "default-src": "'none'",
        "script-src": _hash_source(script),
        "style-src": _hash_source(style),
        "connect-src": " ".join(_origin_source(url) for url in (site, service) if url),
        "img-src": "data:",  # the empty icon, which saves a request
        "base-uri": "'none'",
        "form-action": "'none'",
        "require-trusted-types-for": "'script'",
        "trusted-types": "inert-xml",
    }
    return Template(_text(_SOURCE / "page" / "index.html")).substitute(
        policy="; ".join(f"{name} {sources}" for name, sources in policy.items()),
        settings=json.dumps({"site": site, "service": service, "owner": keys.xml}).replace("<", "\\u003c"),
        style=style,
        script=script,
    )


def _joined(entry: Path) -> str:
    """One module of the entry and all that it imports, each file after those that it needs and otherwise as it is.

    The files share one scope, so no two may declare the same name. Only the entry's exports remain.
    """
    texts: dict[Path, str] = {}

    def add(path: Path) -> None:
        source = _text(path)
        for imported in _IMPORT.finditer(source):
            needed = (path.parent / imported[1]).resolve()
            if needed not in texts and imported[0].startswith("import"):
                add(needed)
        source = _IMPORT.sub("", source)
        texts[path] = source if path == entry else _EXPORT.sub("", source)

    add(entry)
    return "\n".join(f"// ---- {path.name} ----\n{text}" for path, text in texts.items())


def _text(path: Path) -> str:
    return path.read_text("utf-8")


def _hash_source(text: str) -> str:
    return f"'sha256-{base64.b64encode(sha256(text.encode()).digest()).decode()}'"


def _origin_source(url: str) -> str:
    origin = str(URL(url).origin())
    if not re.fullmatch(r"https?://[a-z0-9.-]+(:\d+)?", origin):
        raise InputError(f"a page's security policy cannot name the host of {url}; use a DNS name or an IPv4 address")
    return origin
