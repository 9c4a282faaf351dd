"""Makes random documents, and publishers, on which each kind of narrowing anchor gets used."""

import math

from lxml import etree

from proofpress.common.replies.choosing import Chooser
from proofpress.common.xml.reading import serialize
from tests.support.generators import ATTRIBUTES, ELEMENTS, NAMESPACES, random_policy
from tests.support.world import parse

NAMES = sorted({*ELEMENTS, *(f"@{name}" for name in ATTRIBUTES)})
INDEXABLE = NAMES + [f"{{{uri}}}{name}" for uri in NAMESPACES.values() for name in ("c", "ann")]
_NUMBERS = ["1", "2", "7", "07", " 7 ", "2.5", "-1", "-0", "10", "99"]


def with_regular_leaves(rng, source):
    """Tests on text are used only where no element of the name has children, which chance seldom brings about."""
    tree = parse(source)
    for element in tree.getroot().iterdescendants(etree.Element):
        name = etree.QName(element)
        if len(element) and name.localname in ("c", "ann"):
            element.tag = etree.QName(name.namespace, "a")
        elif not len(element) and rng.random() < 0.8:
            element.tag = etree.QName(name.namespace, local := rng.choice(["c", "ann"]))
            element.text = rng.choice(_NUMBERS) if local == "c" else element.text or rng.choice(["x", "x", None])
        if "k" in element.attrib and rng.random() < 0.9:
            element.set("k", rng.choice(_NUMBERS))
    return serialize(tree)


def generous_policy(rng, subjects):
    """A random policy, before whose rules the first subject and some others are granted everything."""
    base = etree.fromstring(random_policy(rng))
    first_rule = base.index(base.find("policy_spec"))
    for number, subject in enumerate(subjects):
        if not number or rng.random() < 0.5:
            base.insert(
                first_rule, etree.Element("policy_spec", Id=f"all{number}", subject=subject[0], priv="read", path="/")
            )
    return etree.tostring(base)


def pick_at_random(monkeypatch, rng):
    """On a small document the widest option is often the cheapest. Any that can be proved must give the answer."""

    def any_option(chooser, options):
        usable = [option for option in options if chooser._estimate(option, math.inf).cost < math.inf]
        return rng.choice([usable[0], usable[0], rng.choice(usable)])

    monkeypatch.setattr(Chooser, "_cheapest", any_option)
