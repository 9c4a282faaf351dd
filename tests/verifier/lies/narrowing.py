"""Lies about choices, tests on paths, counts, ends and ranges. They are told in the pharmacy."""

import copy

from lxml import etree

from proofpress.common.proof.orders import number_key
from tests.support.liar import Forgery, emptied, stubbed, stubbed_without_marks, swap
from tests.verifier import reference
from tests.verifier.lies.register import lie

BY_PRICE = "//drug[pack/price = '21']/@id"
BOTH = "//drug[@shelf = 's1'][@id = 'd7']/name"
IN_RANGE = "//drug[pack/price >= 60 and pack/price <= 69]/@id"
ON_SHELF = "count(//drug[@shelf = 's1'])"
FIRST, LAST = "/stock/drug[1]/name", "(//drug)[last()]/name"

NOT_THE_INDEX = "does not lead to the signed index"
PART_OF_THE_RANGE = "withholds a part of the index that lies in the range"


def the_drug(number):
    """As an item, whether it is an element or a run."""
    return f"//Content//*[self::e[a = 'd{number}'] or self::r[contains(., 'id=\"d{number}\"')]]"


def whole_drug(pharmacy, number):
    return pharmacy.reply("cora", "/")[the_drug(number)]


def answering(reply, other):
    """The reply, as the answer to another exchange's question."""
    return other.but(reply=(reply.done() if isinstance(reply, Forgery) else reply).reply)


def bucket_with(reply, price):
    entry = f"{number_key(price)}:1"
    return reply[f"//Range/b[contains(., '{entry}')]"], entry


# Choices


@lie("tampered", "picks option '2', which the query does not offer")
def guard_picked_that_the_query_does_not_offer(clinic):
    return clinic.pharmacy.reply("cora", BOTH).set("Narrowing", choices="2")


@lie("tampered", "the count of the value 'd7' is not the one in the signed value tree")
def guard_used_that_the_query_does_not_have(clinic):
    other = clinic.pharmacy.ask("cora", "//drug[@shelf = 's1'][@id = 'd0']/name")
    reply = Forgery(other).put("Values", clinic.pharmacy.reply("cora", "//drug[@shelf = 'none']")["Values"])
    return answering(reply, clinic.pharmacy.ask("cora", BOTH))


@lie("tampered", "does not pick one option for each choice")
def choice_left_open(clinic):
    return clinic.pharmacy.reply("cora", BOTH).drop("Narrowing")


@lie("incomplete", "withholds something in /stock")
def part_passed_off_as_the_whole_view(clinic):
    reply = clinic.pharmacy.reply("cora", "count(//drug)").set("Narrowing", choices="whole")
    return reply.drop("Structure")


# Tests at the end of a path


@lie("incomplete", "holds 0 of the 1 nodes at /stock/drug/pack/price/text() with the value '21'")
def match_on_a_path_stubbed(clinic):
    return clinic.pharmacy.reply("cora", BY_PRICE).change(the_drug(7), stubbed)


@lie("incomplete", "withholds something in /stock/drug")
def witness_shown_without_the_rest_of_its_match(clinic):
    return clinic.pharmacy.reply("cora", BY_PRICE).change(f"{the_drug(7)}/a[. = 'd7']", stubbed)


@lie("incomplete", "withholds something in /stock/drug")
def match_made_by_a_user_rule_shown_in_part(clinic):
    reply = clinic.pharmacy.reply("m7", "//drug[pack/price = '21']/name")
    return reply.change(
        "//Content//*[self::r or self::e][contains(., 'Drug 7')][not(*[contains(., 'Drug 7')])]", stubbed
    )


# Counts


@lie("incomplete", "does not prove the count of the value 's1'")
def count_off_by_one(clinic):
    return clinic.pharmacy.reply("cora", ON_SHELF).rewrite("//Entry[contains(., ':12')]", ":12", ":11")


@lie("tampered", "is not the one that the owner signed")
def count_of_elements_off_by_one(clinic):
    return clinic.pharmacy.reply("tim", "count(//drug)").set("//Path[@Count = '38']", Count="37")


@lie("incomplete", "not exact for this query and subject (user)")
def count_that_leaves_out_what_a_user_rule_adds(clinic):
    return clinic.pharmacy.reply("m7", "count(//pack)").set("Narrowing", choices="0")


@lie("incomplete", "not exact for this query and subject (repeated)")
def count_of_witnesses_passed_off_as_one_of_elements(clinic):
    pharmacy = clinic.pharmacy
    reply = pharmacy.reply("cora", "count(//batch[. = 'b1'])").set("Narrowing", choices="0")
    reply["Narrowing"].extend(map(copy.deepcopy, pharmacy.reply("cora", "//batch[starts-with(., 'b9')]")["Narrowing"]))
    return answering(reply, pharmacy.ask("cora", "count(//drug[batch = 'b1'])"))


# The first or last few


@lie("incomplete", "proves 0 of the first 1 elements")
def first_match_skipped(clinic):
    reply = clinic.pharmacy.reply("cora", FIRST)
    return reply.change(the_drug(1), stubbed).open(whole_drug(clinic.pharmacy, 2))


@lie("incomplete", "proves 0 of the first 1 elements")
def first_match_skipped_with_its_marks_withheld(clinic):
    reply = clinic.pharmacy.reply("cora", FIRST)
    return reply.change(the_drug(1), stubbed_without_marks).open(whole_drug(clinic.pharmacy, 2))


@lie("incomplete", "proves 0 of the last 1 elements")
def last_match_skipped(clinic):
    reply = clinic.pharmacy.reply("cora", LAST)
    return reply.change(the_drug(40), stubbed).open(whole_drug(clinic.pharmacy, 39))


@lie("incomplete", "proves 2 of the first 3 elements")
def first_few_cut_short(clinic):
    return clinic.pharmacy.reply("cora", "/stock/drug[position() <= 3]").change(the_drug(3), stubbed)


@lie("incomplete", "withholds something in /stock/drug")
def first_match_shown_bare(clinic):
    return clinic.pharmacy.reply("cora", FIRST).change(the_drug(1), emptied)


# Ranges


def without_value(clinic, price):
    reply = clinic.pharmacy.reply("cora", IN_RANGE)
    bucket, entry = bucket_with(reply, price)
    bucket.text = " ".join(each for each in bucket.text.split() if each != entry)
    return reply.change(the_drug(price // 3), stubbed)


def without_bucket(clinic, price):
    reply = clinic.pharmacy.reply("cora", IN_RANGE)
    (bucket, _), stub = bucket_with(reply, price), etree.Element("h")
    stub.text = reference.b64(reference.H("e", bucket.text))
    swap(bucket, stub)
    return reply.change(the_drug(price // 3), stubbed)


@lie("tampered", NOT_THE_INDEX)
def lowest_value_dropped_from_a_range(clinic):
    return without_value(clinic, 60)


@lie("tampered", NOT_THE_INDEX)
def highest_value_dropped_from_a_range(clinic):
    return without_value(clinic, 69)


@lie("incomplete", PART_OF_THE_RANGE)
def low_end_of_a_range_stubbed(clinic):
    return without_bucket(clinic, 60)


@lie("incomplete", PART_OF_THE_RANGE)
def high_end_of_a_range_stubbed(clinic):
    return without_bucket(clinic, 69)


@lie("incomplete", "holds 3 of the 4 nodes at /stock/drug/pack/price/text() with a value in the range")
def match_in_a_range_stubbed(clinic):
    return clinic.pharmacy.reply("cora", IN_RANGE).change(the_drug(22), stubbed)


@lie("incomplete", "does not prove which values lie in the query's range")
def narrower_range_proved(clinic):
    return answering(clinic.pharmacy.ask("cora", IN_RANGE.replace("69", "66")), clinic.pharmacy.ask("cora", IN_RANGE))


@lie("incomplete", "does not show the index that the owner signed")
def two_values_under_one_element_denied(clinic):
    """The fifth drug has the batches b1 and b9, so it passes both bounds."""
    pharmacy = clinic.pharmacy
    reply = pharmacy.reply("cora", "//batch[. >= 'b5' and . <= 'b6']", "3.1").set("//Index[@shared = '2']", shared="1")
    return answering(reply, pharmacy.ask("cora", "//drug[batch >= 'b5' and batch <= 'b6']", "3.1"))


@lie("incomplete", "withholds something in /stock/drug/pack/price")
def text_outside_a_range_shown_empty(clinic):
    """In XPath 3.1 the empty string is below every bound."""
    reply = clinic.pharmacy.reply("cora", "//drug[pack/price < '1']/name | //price/@unit", "3.1")
    return reply.change("//Content//e[@n = 'price']/r", stubbed)
