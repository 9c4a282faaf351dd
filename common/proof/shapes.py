"""Most records of a large document are alike, so a reply may spell out one and send only the texts of the others.

A record's *shape* is its items without their texts and salts. A *like* is a record that is sent as the number of an
earlier one's shape, a seed, and its texts. That only abbreviates: it hashes as the items that it stands for.

The limits here keep a false reply from costing much more time or memory with likes than it could without them.
"""

from .. import limits

LIKE = "like"
SEPARATOR = "\x7f"  # between a like's texts. A record that holds one is spelled out
MOST_WEIGHT = 512 * limits.KB  # of all the shapes in one document's content

_ITEM_WEIGHT = 64
_WEIGHT_PER_BYTE = 16
_TAG_BYTES = 48  # that a like takes besides its texts, at least
_MOST_TEXT_BYTES = 64 * limits.KB


def weight_of(name: str = "", namespace: str = "", default_namespace: str | None = None, declarations: str = "") -> int:
    """Of one item. A shape weighs as much as all its items."""
    return _ITEM_WEIGHT + len(name) + len(namespace) + len(default_namespace or "") + len(declarations)


def may_abbreviate(weight: int, text_bytes: int) -> bool:
    """Whether a like with so much text may have a shape of this weight."""
    return text_bytes <= _MOST_TEXT_BYTES and weight <= _WEIGHT_PER_BYTE * (_TAG_BYTES + text_bytes)
