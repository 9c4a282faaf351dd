"""The second verifier's part for queries across documents, from `docs/format.md`. Imports no product code."""

import copy
from fnmatch import fnmatchcase
from types import SimpleNamespace

from lxml import etree

from tests.verifier.reference_narrowing import NARROWING, WHOLE_VIEW

ROOT = WHOLE_VIEW | {"steps": [{"name": None, "descendant": False}], "take": "name"}


def matches(name, glob):
    return name == glob or fnmatchcase(name, glob)


def split_answers(reply):
    """For each document, a reply that answers for it alone."""
    answers = []
    for part in reply[2:]:
        if part.tag in ("Document", "Absent") or not answers:
            answers.append(etree.Element("Reply"))
            answers[-1].append(copy.deepcopy(reply[0]))
        answers[-1].append(copy.deepcopy(part))
    return answers


def distinct(anchors):
    return [anchor for index, anchor in enumerate(anchors) if anchor not in anchors[:index]]


def searches(anchors):
    options = [option for anchor in anchors for option in anchor.get("options", [anchor])]
    tested = [each for each in options if each["take"] not in NARROWING and each["test"]]
    return [each | {"take": "search", "attribute": None} for each in tested if each["test"]["on"] == "attribute"]


def remainders(option, namespace, document):
    ways, whole, test = [option["steps"]], not option["steps"], option["test"]
    for wrapper in ("collection", "document"):
        name = f"{{{namespace}}}{wrapper}" if namespace else wrapper
        onward = [steps[1:] for steps in ways if steps and steps[0]["name"] in (None, name)]
        if [] in onward:
            whole |= option["take"] == "passing" or bool(test and test["on"] != "attribute")
            whole |= option["take"] == "subtree" and (not test or (test["name"], test["value"]) == ("id", document))
        ways = [steps for steps in ways if steps and steps[0]["descendant"]] + onward
    return distinct([WHOLE_VIEW] * whole + [option | {"steps": steps} for steps in ways if steps])


def member_plan(anchors, namespace, document):
    plan = []
    for anchor in anchors:
        options = [each for each in anchor.get("options", [anchor]) if each["take"] not in ("count", "first", "last")]
        left = [remainders(option, namespace, document) for option in options]
        basic = [each for option, each in zip(options, left, strict=True) if option["take"] != "passing"]
        single = [each for each in left if len(each) == 1 and each != [WHOLE_VIEW]]
        if not basic:
            plan.append(WHOLE_VIEW)
        elif len(single) > 1 and all(each in single for each in basic):
            plan.append({"take": "choice", "options": [each[0] for each in single]})
        else:
            plan += basic[-1] + searches([remainder for each in basic[:-1] for remainder in each])
    plan = distinct(plan)
    if WHOLE_VIEW in plan or sum(len(anchor.get("options", "1")) for anchor in plan) > 256:
        return distinct([WHOLE_VIEW, *searches(plan)])
    return plan or [ROOT]


def joined_views(views, namespace):
    """It handles no default namespace, and leaves out what stands beside a root element."""
    assert not namespace
    collection, passed = etree.Element("collection"), []
    for index, (name, view) in enumerate(views.items()):
        etree.SubElement(collection, "document", id=name).append(root := etree.fromstring(view.xml))
        for element in root.xpath("descendant-or-self::*[@passed]"):
            element.set("passed", str(1000 * index + int(element.get("passed"))))
        passed += [(1000 * index + int(number), *search) for number, *search in view.passed]
    return SimpleNamespace(xml=etree.tostring(collection), passed=passed)
