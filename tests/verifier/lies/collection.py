"""Lies about many documents at once. Most are in a saved reply about board.xml, clinic.xml and rota.xml together."""

import copy

from lxml import etree

from tests.support.liar import Forgery, stubbed
from tests.verifier.lies.content import BY_NUMBER, THIRD
from tests.verifier.lies.register import lie

NAMED = f"document/board/pay/text() | {THIRD}/name/text() | document/rota/day/text()"


def all_three(clinic):
    return Forgery(clinic.together("dora", "*", NAMED))


def answer_for(reply, document):
    """Its parts, from its Document to its Content."""
    parts = [reply[f"//Document[Sign/@document = '{document}']"]]
    while parts[-1].tag != "Content":
        parts.append(parts[-1].getnext())
    return parts


def without(reply, document):
    for part in answer_for(reply, document):
        part.getparent().remove(part)
    return reply


@lie("incomplete", "leaves out 'rota.xml', which the catalogue holds and the glob matches")
def last_document_left_out(clinic):
    return without(all_three(clinic), "rota.xml")


@lie("tampered", "about the document 'rota.xml', not 'clinic.xml'")
def middle_document_left_out(clinic):
    return without(all_three(clinic), "clinic.xml")


@lie("incomplete", "the list of documents is not the one in the catalogue")
def document_left_out_of_the_listing_too(clinic):
    return without(all_three(clinic), "rota.xml").drop("//Id[. = 'rota.xml']")


@lie("incomplete", "leaves out 'board.xml'")
def every_document_left_out(clinic):
    return without(without(without(all_three(clinic), "rota.xml"), "clinic.xml"), "board.xml")


@lie("tampered", "has Document where it should end")
def document_counted_twice(clinic):
    reply = all_three(clinic)
    reply["//Reply"].extend(copy.deepcopy(answer_for(reply, "rota.xml")))
    return reply


@lie("tampered", "about the document 'clinic.xml', not 'board.xml'")
def documents_out_of_order(clinic):
    reply = all_three(clinic)
    reply["//Reply"].extend(answer_for(reply, "board.xml"))
    return reply


@lie("tampered", "the proof for version 1 of 'clinic.xml' does not lead to the signed root")
def one_document_from_an_older_checkpoint(clinic):
    reply, older = all_three(clinic), Forgery(clinic.together("dora", "*", NAMED, clinic.stale))
    following = answer_for(reply, "rota.xml")[0]
    without(reply, "clinic.xml")
    for part in answer_for(older, "clinic.xml"):
        following.addprevious(part)
    return reply


@lie("incomplete", "holds 0 of the 1 nodes at /clinic/patient/@id with the value 'p3'")
def match_left_out_of_one_document(clinic):
    return all_three(clinic).change("//e[a = 'p3']", stubbed)


@lie("incomplete", "something in /clinic/patient that this subject may see")
def search_dodged_by_a_whole_view_with_no_structure(clinic):
    """The match is behind a stub, as it would be in a reply for the whole view alone."""
    reply = clinic.reply("nina")
    reply["//Values"].addprevious(etree.Element("Narrowing", choices="whole"))
    return reply.done().but(query=clinic.ask("nina", BY_NUMBER).query)
