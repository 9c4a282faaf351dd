"""A second verifier, slow and plain, that follows the steps of `docs/format.md`. Imports no product code.

It is a check on that page, and not for use: it has no limits, and what is malformed may raise anything.
"""

import json

from cryptography.exceptions import InvalidSignature
from lxml import etree

from tests.verifier import reference
from tests.verifier.reference import H, Refused, b64, commit, follow, hex32, map_key, need, raw, statement_digest
from tests.verifier.reference_collection import joined_views, matches, member_plan, split_answers
from tests.verifier.reference_content import Plan, Viewer, check_content, demands_of
from tests.verifier.reference_narrowing import NARROWING, WHOLE_VIEW, Narrowing, picked


def outcome(data, vector, namespaces):
    """`vector` is as in the manifest of the test vectors. With no `xpath`, it stops before step 8."""
    try:
        return {"result": verify(data, vector, namespaces)}
    except Refused as refusal:
        return {"error": str(refusal)}
    except (InvalidSignature, etree.XMLSyntaxError):
        return {"error": "tampered"}


def verify(data, asked, namespaces):
    root, trust = reference.parse(data), asked["trust"]
    need(reference.NAMESPACE in data and not root.getroottree().docinfo.doctype)
    need((root.get("format"), root.get("algorithms")) == ("1", "SHA-256 Ed25519"))
    reply = next(root.iter("Reply"))
    keys, directory, configuration = standing(reply.find("Trust"), trust, asked)
    if asked["type"] == "saved":
        question = root.find("Question")
        checkpoint = b64(statement_digest(reply.find("Trust/Checkpoint")))
        need(signed(question, [trust["subject_key"]]) and question.get("checkpoint") == checkpoint)
        query, anchors = json.loads(question.get("query")), json.loads(question.get("anchors"))
        asked, namespaces = query | {"document": question.get("document"), "anchors": anchors}, query["namespaces"]
    elif asked["type"] == "listing" or reply[1].tag == "Absent":
        return catalogue(reply[1], asked.get("document"), directory, configuration)

    if asked.get("together"):
        ids = [name for name in catalogue(reply[1], None, directory, configuration) if matches(name, asked["document"])]
        answers, views = split_answers(reply), {}
        for name, answer in zip(ids, answers, strict=False):
            anchors = member_plan(asked["anchors"], asked["default_namespace"], name)
            views[name], _ = document_view(answer, name, anchors, keys, directory, configuration, trust)
        need(len(answers) == len(ids), "incomplete" if len(answers) < len(ids) else "tampered")
        return evaluate(joined_views(views, asked["default_namespace"]), asked["xpath"], namespaces)
    view, numbers = document_view(reply, asked["document"], asked["anchors"], keys, directory, configuration, trust)
    if numbers and asked["xpath"]:
        return numbers[0]  # which is right for a query that is one count
    return evaluate(view, asked["xpath"], namespaces) if asked["xpath"] else None  # 8


def document_view(reply, document, offered, keys, directory, configuration, trust):
    """Steps 4 to 7. Also gives the counts that stand in for nodes."""
    proofs, sign = reply.find("Narrowing"), reply.find("Document/Sign")
    answered = picked(offered, proofs)
    anchors = [anchor for anchor in answered if anchor["take"] not in NARROWING]
    structure = ["Structure"] * any(anchor != WHOLE_VIEW for anchor in answered)
    if proofs is not None and proofs.get("choices") == "whole" and reply.find("Structure") is None:
        structure = []
    optional = structure + ["Narrowing"] * (proofs is not None)
    need([part.tag for part in reply] == ["Trust", "Document", *optional, "Values", "Users", "Marks", "Content"])
    digest = signed(sign, keys)  # 4
    need(sign.get("document") == document)
    need(held(reply.find("Document/Entry"), map_key("sign", digest), directory) == commit("statement", digest))

    viewer = Viewer(sign.get("policy"), configuration.get("rules"))
    demands = counts(reply, sign, viewer, anchors, WHOLE_VIEW in anchors) if structure else {}  # 5
    trails = user_trails(reply.find("Users"), sign, viewer, trust["token"])
    narrowing = Narrowing(proofs, reply.find("Structure"), viewer, bool(trails), answered, demands)
    top = reference.spelled_out(reply)
    need(b64(reference.digest(top)) == sign.get("content"))  # 6
    plan = Plan(viewer, anchors, WHOLE_VIEW in anchors, reply.find("Structure"), demands, trails, narrowing)
    return check_content(top, plan), narrowing.counts  # 7


def signed(statement, keys):
    need(len(statement.attrib) == len(reference.FIELDS[statement.tag].split()) + 2)
    digest = b64(statement_digest(statement))
    need(statement.get("key") in keys)
    return digest


def held(entry, key, root):
    found, value = follow(entry, key)
    need(found == raw(root))
    return value


def key_chain(element):
    """Each key, with the rotation that retired it."""
    keys, current = {}, element.get("first")
    need(len(element) % 2 == 0)
    for by_old, by_new in zip(element[::2], element[1::2], strict=True):
        need(signed(by_old, [current]) and signed(by_new, [by_old.get("new")]) and by_old.get("old") == current)
        need(all(by_old.get(name) == by_new.get(name) for name in reference.FIELDS["Rotation"].split()))
        keys[current], current = by_old, by_old.get("new")
        need(current not in keys)
    return keys | {current: None}


def standing(element, trust, freshness):
    keys, checkpoint, now = key_chain(etree.fromstring(trust["owner"])), element[1], freshness["now"]
    trusted, chain = list(keys)[-1], element.find("Keys")
    need(len(chain) % 2 == 0)
    if trusted in (chain.get("first"), *chain.xpath("*/@new")):
        offered = key_chain(chain)
        while (rotation := offered[trusted]) is not None:
            keys[trusted], trusted = rotation, rotation.get("new")
            keys[trusted] = None
    signed(checkpoint, keys)  # 1
    sequence, serial, issued, expires = (int(checkpoint.get(n)) for n in ("sequence", "serial", "issued", "expires"))
    need(max(issued, expires) <= 253370764800)
    if (rotation := keys[checkpoint.get("key")]) is not None:
        need(sequence <= int(rotation.get("sequence")) and issued <= int(rotation.get("issued")))
        need(now is None, "rollback")
    if now is not None:  # 2
        need(sequence >= trust["newest"], "rollback")
        last = expires if freshness["max_age"] is None else min(expires, issued + freshness["max_age"])
        need(issued - freshness["skew"] <= now <= last + freshness["skew"], "expired")
    value = held(element[2], map_key("subject", trust["token"]), checkpoint.get("directory"))  # 3
    configuration = element.find("Configuration")
    need(value or configuration is not None, "denied" if serial < trust["enrolled"] else "revoked")
    need(configuration is not None and value == commit("statement", signed(configuration, keys)))
    need(configuration.get("subject_key") == trust["subject_key"], "denied")
    return keys, checkpoint.get("directory"), configuration


def catalogue(element, document, directory, configuration):
    names = configuration.get("shelves").split()
    need(len(element) == len(names), "incomplete")
    for name, shelf in zip(names, element, strict=True):
        value = commit("shelf", *map(shelf.get, ("s", "root", "listing")))
        need(held(shelf[0], map_key("shelf", name), directory) == value)
        if document:
            need(held(shelf[1], map_key("document", document), shelf.get("root")) is None, "incomplete")
        else:
            need(commit("listing", *(each.text for each in shelf[1:])) == shelf.get("listing"), "incomplete")
    need(not document, "no-such-document")
    return sorted(set(element.xpath("Shelf/Id/text()")))


def counts(reply, sign, viewer, anchors, whole_view):
    """Each demand, with its lift and its count."""
    structure, lookups = reply.find("Structure"), list(reply.find("Values"))
    need(b64(reference.structure_digest(structure)) == sign.get("structure"))
    need(all(map(viewer.is_shown, structure.iter("Paths"))))
    demands = {}
    for (path, value), lift in demands_of(structure, viewer, anchors, whole_view).items():
        count = path.get("Count")
        if value is not None:
            need(lookups, "incomplete")
            lookup = lookups.pop(0)
            root, count = follow(lookup[0], hex32(H("v", value)))
            need(b64(H("t", raw(lookup.get("s")), root)) == path.get("v"))
        demands[path, value] = lift, int(count or 0)
    need(not lookups)
    return demands


def user_trails(users, sign, viewer, token):
    need(len(users) == len(viewer.user_rules), "incomplete")
    found = []
    for rule, user in zip(viewer.user_rules, users, strict=True):
        trails = user.get("trails").split()
        value = held(user[0], map_key("user", token, sign.get("document"), rule), sign.get("users"))
        need(value == (commit("user", token, *trails) if trails else None), "incomplete")
        found += [(rule, *trail.split(":")) for trail in trails]
    return found


def evaluate(view, xpath, namespaces):
    """Lends each element the hidden attributes that passed a search, which is right for queries that only test them."""
    tree, lent = etree.fromstring(view.xml).getroottree(), []
    for number, name, value in view.passed:
        lent.append((element := tree.xpath("//*[@passed = $number]", number=number)[0], name))
        element.set(name, value)
    etree.strip_attributes(tree, "passed")
    result = tree.xpath(xpath, namespaces=namespaces)
    for element, name in lent:
        del element.attrib[name]
    if not isinstance(result, list):
        return result
    return [n if isinstance(n, str) else etree.tostring(n, encoding="unicode", with_tail=False) for n in result]
