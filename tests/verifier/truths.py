"""Honest replies from the clinic, and what the subject must conclude from each."""

from tests.verifier.lies.collection import NAMED
from tests.verifier.lies.content import BY_NUMBER, EAST, THIRD
from tests.verifier.lies.narrowing import BOTH, BY_PRICE, FIRST, IN_RANGE, LAST, ON_SHELF

_CY = (
    '<patient xmlns:c="urn:codes" id="p3" ward="east"><name>Cy</name>'
    '<c:diagnosis c:code="M10">{}</c:diagnosis>{}</patient>'
)
_OWN = _CY.format("gout", "<note>seen 3 times</note>")
_TEAM = '<RESTRICTED grade="RESTRICTED">Ivy</RESTRICTED><RESTRICTED grade="RESTRICTED">Jo</RESTRICTED>'


def _asks(*question, **options):
    return lambda clinic: clinic.ask(*question, **options)


def _in_stock(*question, **options):
    return lambda clinic: clinic.pharmacy.ask(*question, **options)


TRUTHS = {
    "lookup_by_attribute": (_asks("nina", THIRD), [_CY.format("RESTRICTED", "")]),
    "lookup_with_two_matches": (_asks("dora", f"{EAST}/name/text()"), ["Ada", "Cy"]),
    "lookup_by_text": (_asks("nina", "//patient[name='Cy']/@id"), ["p3"]),
    "lookup_by_restricted_text": (_asks("nina", "count(//patient[c:diagnosis='gout'])"), 0),
    "lookup_by_folded_name": (_asks("dora", "string(//porter/@grade)"), "2"),
    "absent_value": (_asks("dora", "//patient[@id='p0']"), []),
    "hidden_name": (_asks("nina", "//note"), []),
    "count_in_runs": (_asks("nina", "count(//name)"), 8),
    "restricted_elements": (_asks("nina", "//team"), [f'<team xmlns:c="urn:codes">{_TEAM}</team>']),
    "restricted_prolog": (_asks("nina", "concat(name(/node()[1]), ' ', /comment())"), "RESTRICTED RESTRICTED"),
    "whole_view_under_seeds": (_asks("dora", "concat(count(//node()), /comment())"), "69roll"),
    "whole_view_with_likes": (_asks("dora", "concat(count(//node()), /*/*[8]/@ssn)", shapes=True), "69800"),
    "subtree_with_likes": (_asks("dora", "substring(/clinic, 24, 9)", shapes=True), "Benasthma"),
    "likes_beside_a_trail": (lambda clinic: clinic.ask_roster("concat(count(//node()), /*/*[34]/@by)"), "69reader"),
    "likes_that_are_counted": (lambda clinic: clinic.ask_roster("count(/roster[shift = 'night']/*)"), 34),
    "default_namespace": (_asks("nina", "concat(namespace-uri(//c:rooms/*), ' ', //c:rooms)"), "urn:rooms 1 & ż"),
    "search": (_asks("nina", BY_NUMBER), [_CY.format("RESTRICTED", "")]),
    "users_own_view": (_asks("p3", "/*/node()"), [_OWN]),
    "search_in_a_users_own_record": (_asks("p3", BY_NUMBER), [_OWN]),
    "search_for_another_users_record": (_asks("p3", "//patient[@ssn='400']"), []),
    "before_a_rotation": (lambda clinic: clinic.ask("p3", "string(//c:*)", url=clinic.before_rotation), "sprain"),
    "listing": (_asks("dora", document=None), ["board.xml", "clinic.xml", "rota.xml"]),
    "listing_through_a_user_rule": (_asks("p3", document=None), ["clinic.xml"]),
    "saved_lookup": (lambda clinic: clinic.saved("nina", THIRD), [_CY.format("RESTRICTED", "")]),
    "saved_search": (lambda clinic: clinic.saved("p3", BY_NUMBER), [_OWN]),
    "saved_under_a_retired_key": (
        lambda clinic: clinic.saved("p3", "string(//c:*)", clinic.before_rotation).trusting(owner=clinic.keys),
        "sprain",
    ),
    "test_on_a_path": (_in_stock("cora", BY_PRICE), ["d7"]),
    "test_on_a_path_that_a_user_rule_adds": (_in_stock("m7", "//drug[pack/price = '21']/name/text()"), ["Drug 7"]),
    "search_on_a_path": (_in_stock("tim", "//drug[pack/@code = '700']/@id"), ["d7"]),
    "rarest_of_two_tests": (_in_stock("cora", f"{BOTH}/text()"), ["Drug 7"]),
    "count_of_elements": (_in_stock("tim", "count(//drug)"), 38),
    "count_by_value": (_in_stock("cora", ON_SHELF), 12),
    "count_in_a_range": (_in_stock("tim", "count(//drug[pack/price > 100])"), 6),
    "count_with_two_witnesses_under_one_element": (_in_stock("cora", "count(//drug[batch = 'b9' or batch = 'b0'])"), 1),
    "first_after_one_that_is_hidden": (_in_stock("tim", f"{FIRST}/text()"), ["Drug 2"]),
    "last_before_one_that_is_hidden": (_in_stock("tim", f"{LAST}/text()"), ["Drug 39"]),
    "range_of_numbers": (_in_stock("cora", IN_RANGE), ["d20", "d21", "d22", "d23"]),
    "empty_range": (_in_stock("cora", "//drug[pack/price < 0]"), []),
    "prefix": (_in_stock("cora", "//drug[starts-with(expires, '2034')]/@id"), ["d40"]),
    "whole_view_in_place_of_a_wide_plan": (_in_stock("tim", "count(//drug[contains(., 'Drug 1')])", widen=True), 10),
    "saved_range": (lambda clinic: clinic.pharmacy.saved("cora", IN_RANGE), ["d20", "d21", "d22", "d23"]),
    "saved_count": (lambda clinic: clinic.pharmacy.saved("cora", ON_SHELF), 12),
    "together": (lambda clinic: clinic.together("dora", "*", NAMED), ["90", "Cy", "Monday"]),
    "together_by_id": (
        lambda clinic: clinic.together("dora", "[br]*", "string(document[@id='rota.xml']/*/day)"),
        "Monday",
    ),
    "together_with_a_search": (lambda clinic: clinic.together("nina", "*", f"{BY_NUMBER}/../../@id"), ["clinic.xml"]),
    "together_with_no_match": (lambda clinic: clinic.together("dora", "none*", "count(document)"), 0),
}
REFUSALS = {
    "absent_document": (_asks("dora", document="none.xml"), "no-such-document"),
    "hidden_document": (_asks("nina", document="board.xml"), "no-such-document"),
    "user_with_no_record": (_asks("p9"), "no-such-document"),
    "revoked_subject": (_asks("olaf"), "revoked"),
    "subject_not_yet_published": (lambda clinic: clinic.ask("olaf").trusting(enrolled=clinic.sequence + 1), "denied"),
}
