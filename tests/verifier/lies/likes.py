"""Lies about likes, and about the records that give their shapes."""

from lxml import etree

from tests.support.liar import Forgery, masked, sealed, stubbed
from tests.verifier.lies.content import NOT_SIGNED
from tests.verifier.lies.register import lie
from tests.verifier.reference import SEPARATOR

MODEL = "//*[@shape and not(self::like)]"


def with_likes(clinic):
    return Forgery(clinic.ask("dora", shapes=True), spelled_out=False)


def with_the_model_changed(clinic, kind, how):
    """One of its items is withheld, with its digest unchanged."""
    reply, spelled = with_likes(clinic), Forgery(clinic.ask("dora", shapes=True))
    item = reply[f"{MODEL}//{kind}"]
    withheld, marks = how(spelled[f"//e[@n='patient']//{kind}"]), item.xpath("string(ancestor-or-self::*[@m][1]/@m)")
    withheld.set("m", marks)
    if withheld.tag == "MhPath":
        withheld.text = f"{withheld.attrib.pop('m')}:{withheld.text}"
    return reply.put(f"{MODEL}//{kind}", withheld)


@lie("tampered", NOT_SIGNED)
def like_with_a_text_altered(clinic):
    return with_likes(clinic).rewrite("//like", "asthma", "flu")


@lie("tampered", NOT_SIGNED)
def like_with_its_texts_divided_elsewhere(clinic):
    return with_likes(clinic).rewrite("//like", f"p2{SEPARATOR}west", f"p2w{SEPARATOR}est")


@lie("tampered", NOT_SIGNED)
def like_under_another_seed(clinic):
    reply = with_likes(clinic)
    return reply.set("//like", seed=reply["(//like)[2]/@seed"])


@lie("tampered", "lacks its attribute 'seed'")
def like_without_a_seed(clinic):
    reply = with_likes(clinic)
    del reply["//like"].attrib["seed"]
    return reply


@lie("tampered", NOT_SIGNED)
def like_dropped(clinic):
    return with_likes(clinic).drop("//like")


@lie("tampered", "more or fewer texts")
def like_with_a_text_too_many(clinic):
    reply = with_likes(clinic)
    reply["//like"].text += f"{SEPARATOR}<note>unsigned</note>"
    return reply


@lie("tampered", "more or fewer texts")
def like_with_a_text_too_few(clinic):
    return with_likes(clinic).rewrite("//like", f"p2{SEPARATOR}", "p2")


@lie("tampered", "shape '7', which no record before it gives")
def like_of_no_shape(clinic):
    return with_likes(clinic).set("//like", shape="7")


@lie("tampered", "gives shape '1' where shape 0 is next")
def shape_given_out_of_turn(clinic):
    reply = with_likes(clinic)
    for item in reply.root.xpath("//*[@shape]"):
        item.set("shape", str(int(item.get("shape")) + 1))
    return reply


@lie("tampered", "gives a shape holds a stub")
def shape_with_a_stub(clinic):
    return with_the_model_changed(clinic, "r", stubbed)


@lie("tampered", "gives a shape holds a masked node")
def shape_with_a_masked_node(clinic):
    return with_the_model_changed(clinic, "t", masked)


@lie("tampered", "gives a shape holds a sealed node")
def shape_with_a_sealed_node(clinic):
    return with_the_model_changed(clinic, "t", sealed)


@lie("tampered", "gives a shape holds another that does")
def shape_inside_a_shape(clinic):
    return with_likes(clinic).set(f"{MODEL}/e", shape="1")


@lie("tampered", "gives a shape holds a like")
def shape_with_a_like(clinic):
    reply = with_likes(clinic)
    like = reply["//like"]
    like.addnext(holder := etree.Element("g", shape="1", seed=like.get("seed")))
    holder.append(like)
    return reply


@lie("tampered", "may not see")
def likes_of_a_subject_who_sees_more(clinic):
    reply, doctors = Forgery(clinic.ask("nina"), spelled_out=False), with_likes(clinic)
    return reply.borrow(doctors, "Marks", "Content")


@lie("incomplete", "that the user map names")
def like_on_a_trail(clinic):
    """Every digest is true."""
    reply = Forgery(clinic.ask_roster(), spelled_out=False)
    own = "//e[a = 'reader']"
    like = etree.Element("like", shape="0", seed=reply[f"{own}/@seed"])
    like.text = SEPARATOR.join(leaf.text for leaf in reply[own])
    return reply.put(own, like)
