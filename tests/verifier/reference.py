"""The hashes and signatures of `docs/format.md`, written slowly from that page. Imports no product code."""

import base64
import hashlib
from copy import deepcopy

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from lxml import etree

FIELDS = {
    "Checkpoint": "sequence serial issued expires directory",
    "Configuration": "subject subject_key token rules shelves serial issued",
    "Sign": "document version policy content structure users",
    "Rotation": "old new sequence issued",
    "Question": "document query anchors checkpoint",
}
NAMESPACE = b' xmlns="urn:proofpress"'
SEPARATOR = "\x7f"
IN_LIKE = "in-like"  # the attribute by which an item that is spelled out shows that it came in a like


class Refused(Exception):
    """With the kind of failure."""


def need(condition, kind="tampered"):
    if not condition:
        raise Refused(kind)


def parse(data):
    """With plain names, as no element of ours is in any other namespace."""
    return etree.fromstring(data.replace(NAMESPACE, b""), etree.XMLParser(huge_tree=True))


def joined(*parts):
    return b"".join(part.encode() if isinstance(part, str) else part for part in parts)


def H(*parts):
    return hashlib.sha256(joined(*parts)).digest()


def b64(data):
    return base64.b64encode(data).decode().rstrip("=")


def raw(text):
    data = base64.b64decode(text + "==")
    need(b64(data) == text)
    return data


def hex32(digest):
    return digest.hex()[:32]


def statement_digest(statement):
    """Raises unless the statement's own key has signed it."""
    names = [*FIELDS[statement.tag].split(), "key"]
    message = joined("proofpress 1 ", statement.tag, *("\0" + statement.get(name) for name in names))
    Ed25519PublicKey.from_public_bytes(raw(statement.get("key"))).verify(raw(statement.get("signature")), message)
    return H(message)


def map_key(purpose, *fields):
    return hex32(H("K", purpose, *("\0" + field for field in fields)))


def commit(purpose, *fields):
    return b64(H("C", purpose, *("\0" + field for field in fields)))


def follow(entry, key):
    """The root that a map's proof leads to, and the key's value or None."""
    path, bucket = raw(entry.get("MhPath")), entry.text or ""
    bits = f"{int(key, 16):0128b}"
    digest = H("e", bucket)
    for level in reversed(range(len(path) // 32)):
        sibling = path[32 * level : 32 * level + 32]
        digest = H("f", digest, sibling) if bits[level] == "0" else H("f", sibling, digest)
    return digest, dict(pair.split(":") for pair in bucket.split()).get(key)


def structure_digest(path):
    pairs = []
    for kindred in path:
        inner = raw(kindred.text) if kindred.tag == "MhPath" else H("k", *map(structure_digest, kindred))
        pairs += [H("m", kindred.get("k"), kindred.get("m")), inner]
    name, count, values = ("", "1", "") if path.tag == "Structure" else map(path.get, ("n", "Count", "v"))
    return H("P", raw(path.get("s")), name, "\0", count, "\0", values, "\0", *pairs)


def spelled_out(reply):
    """A reply's top group, in which each item has its own salts, and for `m` its marks or `#` and their digest.

    Each `MhPath` is one stub, with its digest for its text.
    """
    table = ["#" + m.get("h") if m.get("h") else m.text or "" for m in reply.find("Marks")]

    shapes = {}

    def give_shape(model, inherited):
        """A copy in which each item names its marks, and has no seed or shape."""
        need(model.get("shape") == str(len(shapes)) and not model.xpath(".//like | .//g[@shape] | .//e[@shape]"))
        need(not model.xpath("descendant-or-self::*[self::MhPath or self::x or @h and not(self::g or self::r)]"))
        shape = shapes[model.get("shape")] = deepcopy(model)
        for item in shape.iter():
            item.set("m", item.get("m") or item.xpath("string(ancestor::e[1]/@m)") or inherited)
        etree.strip_attributes(shape, "seed", "shape")

    def in_full(like):
        need(like.get("shape") in shapes and "seed" in like.attrib and not len(like))
        record, texts = deepcopy(shapes[like.get("shape")]), (like.text or "").split(SEPARATOR)
        leaves = list(record.iter("r", "a", "t", "c", "p"))
        need(len(leaves) == len(texts))
        for leaf, text in zip(leaves, texts, strict=True):
            leaf.text = text
        for item in record.iter():
            item.set(IN_LIKE, "")
        record.set("seed", like.get("seed"))
        return record

    def spell(item, inherited, seed):
        if item.tag == "like":
            item = in_full(item)
        elif item.tag in ("g", "e") and "shape" in item.attrib:
            give_shape(item, inherited)
        if item.tag == "MhPath":
            for word in item.text.split(" "):
                number, digest = word.split(":")
                stub = etree.Element("MhPath", m=table[int(number)])
                stub.text = digest
                yield stub
            return
        need(item.tag in ("g", "e") or (item.tag in ("r", "x", "a", "t", "c", "p") and not len(item)))
        number = item.get("m", inherited)
        copy = etree.Element(item.tag, item.attrib, m=table[int(number)])
        copy.text = item.text
        copy.attrib.pop("shape", None)
        if item.tag != "x" and "seed" in copy.attrib:
            seed = {"bytes": raw(copy.attrib.pop("seed")), "next": 0}
        if item.tag != "x" and seed:
            salts = H("s", seed["bytes"], seed["next"].to_bytes(4, "big"))
            seed["next"] += 1
            copy.set("s", b64(salts[:16]))
            if item.tag not in ("r", "g"):
                copy.set("b", b64(salts[16:]))
        for child in item:
            copy.extend(spell(child, number if item.tag == "e" else inherited, seed))
        yield copy

    return next(spell(reply.find("Content/g"), "0", None))


def marks_digest(item):
    marks = item.get("m")
    return raw(marks[1:]) if marks.startswith("#") else H("m", marks)


def expanded(item):
    name, namespace = item.get("n"), item.get("u", "")
    return "{" + namespace + "}" + name.split(":")[-1] if namespace else name


def label(item):
    if item.get("h"):
        return raw(item.get("h"))
    salt, text = raw(item.get("s")), item.text or ""
    if item.tag == "e":
        default = ["\0", item.get("d")] if "d" in item.attrib else []
        return H("l", salt, item.get("n"), "\0", item.get("u", ""), *default)
    return H("l", salt, expanded(item), "\0", text) if item.tag == "a" else H("l", salt, text)


def name_digest(attribute):
    return attribute.get("k") or b64(H("a", attribute.get("n"), "\0", attribute.get("u", "")))


def body(item):
    if item.tag == "x":
        return raw(item.get("body"))
    shown = item.get("p", "") if item.tag == "e" else ""
    if item.tag == "a":
        shown = name_digest(item) + (item.get("s") if item.get("m").endswith("?") else "")
    return H("b", raw(item.get("b")), item.tag, shown, "\0", pairs(item))


def pairs(item):
    return b"".join(marks_digest(child) + digest(child) for child in item)


def digest(item):
    """Of an item that has been spelled out."""
    if item.tag == "MhPath":
        return raw(item.text)
    if item.tag == "r":
        return H("r", raw(item.get("s")), item.text or "")
    if item.tag == "g":
        return H("g", raw(item.get("s")), pairs(item))
    return H("n", label(item), body(item))
