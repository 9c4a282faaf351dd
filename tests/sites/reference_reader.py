"""Reads a site by following its hashes, written slowly from `docs/site-format.md`. Imports no product code."""

import hashlib
import hmac
import zlib
from itertools import count
from xml.sax.saxutils import escape

import msgpack
from cryptography.exceptions import InvalidSignature, InvalidTag
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from lxml import etree

from tests.verifier.reference import H, Refused, joined, map_key, need, parse, raw

FIELDS = {"SiteCheckpoint": "sequence serial issued expires directory top", "Rotation": "old new sequence issued"}
SKEW = 30


def signer(statement):
    names = [*FIELDS[statement.tag].split(), "key"]
    message = joined("proofpress 1 ", statement.tag, *("\0" + statement.get(name) for name in names))
    try:
        Ed25519PublicKey.from_public_bytes(raw(statement.get("key"))).verify(raw(statement.get("signature")), message)
    except InvalidSignature:
        raise Refused("tampered") from None
    return statement.get("key")


def keys_of(chain):
    keys = [chain.get("first")]
    for by_old, by_new in zip(chain[::2], chain[1::2], strict=True):
        need((signer(by_old), signer(by_new)) == (keys[-1], by_old.get("new")))
        need(all(by_old.get(name) == by_new.get(name) for name in FIELDS["Rotation"].split()))
        keys.append(by_old.get("new"))
    return keys


def hpke_open(box, seed):
    """RFC 9180's base mode, step by step. Gives None if the box is for another key."""

    def extract(suite, salt, label, secret):
        return hmac.digest(salt, b"HPKE-v1" + suite + label + secret, "sha256")

    def expand(suite, key, label, info, length):
        return hmac.digest(key, length.to_bytes(2) + b"HPKE-v1" + suite + label + info + b"\1", "sha256")[:length]

    kem, suite = b"KEM\0\x20", b"HPKE\0\x20\0\1\0\2"
    private, enc = X25519PrivateKey.from_private_bytes(hashlib.sha512(seed).digest()[:32]), box[:32]
    try:
        product = private.exchange(X25519PublicKey.from_public_bytes(enc))
    except ValueError:
        return None
    parties = enc + private.public_key().public_bytes_raw()
    shared = expand(kem, extract(kem, b"", b"eae_prk", product), b"shared_secret", parties, 32)
    context = b"\0" + extract(suite, b"", b"psk_id_hash", b"") + extract(suite, b"", b"info_hash", b"proofpress 1 Box")
    secret = extract(suite, shared, b"secret", b"")
    key, nonce = expand(suite, secret, b"key", context, 32), expand(suite, secret, b"base_nonce", context, 12)
    return decrypted(key, nonce, box[32:])


def decrypted(key, nonce, data):
    try:
        return AESGCM(key).decrypt(nonce, data, None)
    except InvalidTag:
        return None


def next_key(key):
    return H("proofpress 1 ShelfKey", "\0", key)


def payload_of(plain):
    return plain[4 : 4 + int.from_bytes(plain[:4])]


class ReferenceReader:
    """`files` maps paths to bytes. `opened` has each blob that it opens, and `keys` each key that it comes by."""

    def __init__(self, files):
        self.files, self.pages, self.homes, self.opened, self.keys = files, {}, {}, {}, set()
        self.chain, self.checkpoint = parse(files["site.xml"])

    def check(self, trust, now):
        known, offered = keys_of(parse(trust["owner"].encode())), keys_of(self.chain)
        if known[-1] in offered:
            known += offered[offered.index(known[-1]) + 1 :]
        need(signer(self.checkpoint) in known)
        need(
            signer(self.checkpoint) == known[-1] and int(self.checkpoint.get("sequence")) >= trust["newest"], "rollback"
        )
        need(int(self.checkpoint.get("issued")) - SKEW <= now <= int(self.checkpoint.get("expires")) + SKEW, "expired")
        return self

    def enter(self, token, seed, enrolled=0):
        """The anonymous reader has no seed."""
        box = self.look_up(self.directory(), map_key("subject", token))
        need(box is not None, "revoked" if seed and int(self.checkpoint.get("serial")) >= enrolled else "denied")
        plain = hpke_open(box, seed) if seed else box
        need(plain, "denied")
        self.configuration, keys, *_ = msgpack.unpackb(payload_of(plain))
        self.shelves = []
        for name, (generation, key) in zip(etree.XML(self.configuration).get("shelves").split(), keys, strict=True):
            wanted, sealed = self.look_up(self.directory(), map_key("shelf", name))
            for _ in range(generation, wanted):
                key = next_key(key)
            self.keys.add(key)
            ref = decrypted(key, sealed[:12], sealed[12:])
            self.shelves.append(self.open([ref[:32], ref[32:64], int.from_bytes(ref[64:])])[0])
        return self

    def directory(self):
        return self.open([raw(self.checkpoint.get("top")), b"", 1 << 20])[0]

    def documents(self):
        return sorted({document for shelf in self.shelves for document, _ in self.payloads(shelf)})

    def view(self, document):
        found = [entry for shelf in self.shelves if (entry := self.look_up(shelf, map_key("document", document)))]
        need(found, "no-such-document")
        need(found[0][1], "transport")
        _sign, head, *_ = self.open(found[0][1])
        return self.xml(self.item(head[1]), "")[1]

    def open_everything(self):
        """Follows every reference that it has come by, whether a query would need it or not."""
        for shelf in self.shelves:
            for _, edition in self.payloads(shelf):
                self.open(edition)
        while waiting := [ref for ref in self.homes.values() if ref[0] not in self.opened]:
            for ref in waiting:
                self.open(ref)
        return self

    def open(self, ref):
        digest, key, size = ref
        if digest not in self.opened:
            data = self.files.get(f"blobs/{digest.hex()[:2]}/{digest.hex()}")
            need(data is not None, "incomplete")
            need(len(data) <= size and H(data) == digest)
            plain = decrypted(key, bytes(12), data) if key else data
            payload = zlib.decompress(payload_of(plain[1:])) if plain[0] else payload_of(plain[1:])
            _header, pages, links = blob = msgpack.unpackb(payload)
            self.opened[digest] = ref, blob
            self.keys |= {key} - {b""}
            self.pages |= {page_id: page for page_id, page, _digests in pages}
            self.homes |= {page_id: below for below, ids in links for page_id in ids}
        return self.opened[digest][1][0]

    def page(self, page_id):
        if page_id not in self.pages:
            self.open(self.homes[page_id])
        return self.pages[page_id]

    def look_up(self, page_id, key):
        for depth in count():
            if not page_id:
                return None
            kind, children, *rest = self.page(page_id)
            if kind == 2:
                return next((payload for entry, payload in zip(*rest[1:3], strict=True) if entry[:32] == key), None)
            page_id = children[int(key[depth], 16)]
        return None

    def payloads(self, page_id):
        if not page_id:
            return []
        kind, children, *rest = self.page(page_id)
        return rest[2] if kind == 2 else [payload for child in children for payload in self.payloads(child)]

    def item(self, page_id):
        """A page as the item that a record would hold in its place."""
        kind, children, _salts, content, *_ = self.page(page_id)
        if kind == 0:
            return content
        items = [self.item(child) for child in children]
        return ["e", None, *content, items] if content else ["g", None, items]

    def xml(self, item, outer_default):
        """What an item adds to its parent's start tag, and to its content."""
        kind, _marks, *fields = item
        if kind == "a":
            return attribute(fields[0], fields[2]), ""
        if kind == "g":
            parts = [self.xml(child, outer_default) for child in fields[0]]
            return "".join(part[0] for part in parts), "".join(part[1] for part in parts)
        if kind != "e":
            return "", fields[0]
        name, namespace, default, declarations, items = fields
        if default is None:
            default = outer_default if ":" in name else namespace
        attributes, content = self.xml(["g", None, items], default)
        declared = attribute("xmlns", default) if default != outer_default else ""
        return "", f"<{name}{declared}{declarations}{attributes}>{content}</{name}>"


def attribute(name, value):
    return ' {}="{}"'.format(name, escape(value, {'"': "&quot;", "\t": "&#9;", "\n": "&#10;", "\r": "&#13;"}))
