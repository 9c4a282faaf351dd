"""Seeded documents with many records, policies and updates that aim at them, and all that a write leaves behind."""

import random
from xml.sax.saxutils import quoteattr

import sqlalchemy as sa
from lxml import etree

from proofpress.common.pages import maps
from proofpress.common.pages.head import unpack_head
from proofpress.common.pages.packing import unpack
from proofpress.common.pages.page import AmendedLeaf, Branch, Record, decode_body
from proofpress.common.proof.statements import Sign, load
from proofpress.owner.publishing.root_users import read as read_root_users
from proofpress.owner.signing.document import Memory
from proofpress.owner.signing.layouts import fold_memory
from proofpress.owner.store import journal, schema
from proofpress.owner.store.documents import source_at
from proofpress.owner.store.pages import PageStore
from tests.support import generators
from tests.support.generators import DECLARATIONS, USERS, VALUES, XUPDATE

DOCUMENT = "doc.xml"
_KEYS = 50


def random_shapes(rng):
    """A few small elements, and one on either side of being large. Few shapes keep the structure quick to sign."""
    small = [generators.random_document(random.Random(rng.random()), size) for size in (1, 1, 2, 3)]
    return small * 8 + [b"<a>" + b"<i/>" * count + b"</a>" for count in (31, 33)]


def random_record(rng, shapes, key=None):
    """An element with a key. One in ten has a key that others may have too."""
    record = etree.fromstring(rng.choice(shapes))
    for name in rng.sample(["k", "who"], rng.choice([0, 0, 1])):
        record.set(name, rng.choice(["x", "y", "xy"] if name == "k" else USERS))
    record.set("key", f"k{rng.randrange(_KEYS) if key is None or rng.random() < 0.1 else key}")
    return etree.tostring(record, encoding="unicode", with_tail=False)


def random_register(rng, shapes):
    """Records under the root, or under sections of it."""
    keys, blank = iter(range(10**6)), rng.choice(["", "\n  ", "\n  "])

    def records(count):
        between = [blank] * 20 + ["<!--</x>-->", "<?pi <a?>", ""] + ["prose"] * (rng.random() < 0.05)
        return "".join(rng.choice(between) + random_record(rng, shapes, next(keys)) for _ in range(count)) + blank

    def section(number):
        return f'<s key="s{number}" k="{rng.choice(VALUES)}">{records(rng.choice([6, 25]))}</s>{blank}'

    parts = rng.choice([[records(45)], [section(0), records(5), section(1)], [f"<t>{section(0)}</t>"]])
    return f'<!--top--><r k="x" xmlns:p="urn:one">{"".join(parts)}</r>{rng.choice(["", "<?end?>"])}'.encode()


_LOCAL = (
    "//a //b //c //é //ann //a/b //a/@k //@id //b/text() //a[@k='x'] //*[@k='y'] //*[@id='7']//c //a[b] //b[.='x'] "
    "//a/*[1] //c[not(@k)] //s[@k='x'] //s/a /r/s /r //comment() //*[@key='k3'] //*[@key='k5']/* //a[@k=$org] "
    "//b[.//@*=$org] //text() //n:a"
).split()
_FOR_USERS = "//*[@who=$USER] //a[@*=$USER] //b[.=$USER] //*[@id=$USER]/@k //*[@k=$USER]//b".split()
_NOT_LOCAL = (
    "/r/*[2] //s/*[last()] //a[@k='x']/following-sibling::*[1] //*[@key='k2']/.. //s[a/@k='y']/b /r[.//c='x']//a "
    "//a[@k=//b/@k] //b[count(../a)>9] //*[*/@k='xy']"
).split()


def random_policy(rng, local=0.97):
    """`local` is the chance that a rule is. Everyone may write, unless a later rule says otherwise."""
    settings = {
        "conflicts": rng.choice(["deny", "last", "nearest"]),
        "ancestors": rng.choice(["named", "named", "required"]),
        "remove": rng.choice(["whole", "root", "root"]),
        "searchable": rng.choice([None, "key", "*"]),
    }
    is_public = not settings["searchable"]
    rules = [
        {"to": "subscribers", "priv": "w", "path": "/"},
        {"subject": "ann", "priv": "read", "path": "/"},
        {"subject": "bob", "priv": "read", "path": rng.choice(["/r", "//a", "//*[@k='x'] | //b"])},
        {"subject": "zoë", "priv": "read", "path": rng.choice(_FOR_USERS[:2])},
    ]
    for _ in range(rng.randint(1, 5)):
        path = rng.choice(_NOT_LOCAL if rng.random() > local else _LOCAL if rng.random() < 0.85 else _FOR_USERS)
        holder = rng.choice(
            [{"subject": name} for name in USERS] + [{"to": "everyone"}] * (is_public and "$" not in path)
        )
        privileges = ["read"] * 4 + ["position"] * 2 + ["update", "insert", "delete"] * ("subject" in holder)
        rules.append(
            {
                **holder,
                "priv": rng.choice(privileges),
                "sign": "+" if "$USER" in path or path in ("/r", "//text()") else rng.choice("+-"),
                "prop": rng.choice([None, None, "local", "node", "2"]),
                "path": path,
            }
        )
    specs = "".join(f"<policy_spec{_attributes({'Id': f'R{n}', **rule})}/>\n" for n, rule in enumerate(rules))
    if rng.random() < 0.2:
        specs = specs.replace("$USER", "'zoë'") + '<expect Id="E" hidden="//é[@k]" except="ann bob"/>'
    return f'<policy_base {DECLARATIONS}{_attributes(settings)}><variable name="org"/>{specs}</policy_base>'.encode()


def random_update(rng, shapes, view):
    """One to three operations, which mostly aim by key at what the view has."""
    keys = etree.fromstring(view).xpath("//@key") or ["k1"]
    ends = [keys[0], keys[-1], keys[len(keys) // 2]]  # so that writes pile up in a few places
    body = "".join(
        _operation(rng, shapes, rng.choice(rng.choice([keys, ends]))) for _ in range(rng.choice([1, 1, 1, 2, 3]))
    )
    return f'<xu:modifications version="1.0" xmlns:xu="{XUPDATE}" {DECLARATIONS}>{body}</xu:modifications>'.encode()


def _operation(rng, shapes, key):
    record = rng.choice([f"//*[@key='{key}']"] * 12 + ["//a[@k='xy']", "//*[@who=$USER]", f"/r/*[@key='{key}'][1]"])
    records = rng.choice(["", "\n", "", "text"][: rng.choice([3, 4])]) + "".join(
        random_record(rng, shapes) for _ in range(rng.choice([1, 1, 1, 2, 6]))
    )
    attribute = f'<xu:attribute name="{rng.choice(generators.ATTRIBUTES)}">{rng.choice(VALUES)}</xu:attribute>'
    kind, select, content = rng.choice(
        [
            (
                "update",
                record + rng.choice(["/@k", "/@who", "/@key", "//@*"]),
                None,
            ),
            ("update", f"{record}//text()", None),
            ("update", record, None),
            ("rename", record + rng.choice(["", "/*"]), rng.choice(["a", "b", "c", "é", "s", "n:a"])),
            ("remove", record, ""),
            ("remove", record, ""),
            ("remove", record + rng.choice(["/*", "/@k", "/@who", "//text()"]), ""),
            ("insert-before", record, records),
            ("insert-after", record, records),
            ("append", record, records),
            ("append", record, attribute),
            ("append", rng.choice(["/r", "/r", "/r/t/s", "//s[@key='s0']"]), rng.choice([records] * 5 + [attribute])),
        ]
    )
    content = rng.choice(VALUES) if content is None else content
    return f'<xu:{kind} select={quoteattr(select)} xml:space="preserve">{content}</xu:{kind}>'


def _attributes(values):
    return "".join(f" {name}={quoteattr(value)}" for name, value in values.items() if value is not None)


def live_pages(db):
    """An amended leaf and its base count as one page, as the leaf is that a write on the whole document makes."""
    pages = schema.pages.c
    live = db.execute(sa.select(pages.id, pages.body).where(pages.document == DOCUMENT, pages.died.is_(None))).all()
    bases = {leaf.children[0] for _, body in live if isinstance(leaf := decode_body(body), AmendedLeaf)}
    assert bases <= {page for page, _ in live}
    return {page for page, _ in live} - bases


def stored_state(db, old_pages):
    """Everything about the published version but its random salts and ids. A page that was kept shows by its id."""

    def row(table, *conditions):
        return db.execute(sa.select(table).where(*conditions)).one()

    def known(page):
        return page if page in old_pages else "new"

    edition = row(schema.editions, schema.editions.c.id == DOCUMENT)
    versions, read = schema.versions.c, PageStore(db, DOCUMENT, 0).read
    logged = row(schema.versions, versions.document == DOCUMENT, versions.version == edition.version)
    described = row(schema.documents, schema.documents.c.id == DOCUMENT)
    head, memory = unpack_head(edition.head), unpack(fold_memory(journal.MEMORY.read(db, DOCUMENT)), Memory)
    content, level = [], [head.content_page]
    while level:
        bodies = [page.body for page in read(level)]
        for page, body in zip(level, bodies, strict=True):
            if isinstance(body, Record):
                content.append((known(page), body.item))
            elif isinstance(body, Branch):
                marks = [head.marks[index] for index in body.marks]
                content.append((known(page), body.element, marks, body.positions, body.paths))
        level = [child for body in bodies for child in body.children]
    live = live_pages(db)
    return {
        "text": source_at(db, DOCUMENT),
        "text before": source_at(db, DOCUMENT, edition.version - 1),
        "document": (described.version, described.size, described.numbering),
        "log": (logged.author, logged.changes, logged.lineage),
        "edition": (edition.version, edition.numbering, edition.root_marks, edition.previous_head),
        "policy": load(Sign, edition.sign).body.policy,
        "content": content,
        "pages": (live & old_pages, len(live)),
        "structure": [path._replace(marks=head.marks[path.marks], values_page=0) for path in head.paths],
        "values": [_postings(read, path.values_page) for path in head.paths if path.values_page not in old_pages],
        "users": {key: sorted(at for _, at in found) for key, _, found in maps.entries(read, head.users_page)},
        "units": [(*unit[:3], known(unit.link.id), unit.link.position) for unit in memory.units],
        "branches": sorted(str([known(page) for page in (each.link.id, *each.children)]) for each in memory.branches),
        "paths": (memory.paths, memory.last_path_id),
        "indexes": {path: index[1:] for path, index in memory.indexes.items()},
        "growth": (memory.weight.sent, memory.baseline),
        "root users": root_users(db),
    }


def root_users(db):
    stored = read_root_users(db, DOCUMENT, db.scalar(sa.select(schema.editions.c.root_users)))
    return {(rule, rank, user) for rule, rank, users in stored for user in users}


def _postings(read, root):
    return {key: sorted(found) for key, value, found in maps.entries(read, root) if value.isdigit()}
