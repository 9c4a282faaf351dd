"""Files as people save them: encodings, line ends, gzip, sizes, and text from the network."""

import codecs
import gzip
import json
import os
import random
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from lxml import etree

from proofpress.common import limits
from proofpress.common.errors import InputError
from proofpress.common.system.recursion import allow_deep_recursion
from proofpress.common.xml.reading import Doctype, parse_own, parse_untrusted, read_bytes, read_file, serialize
from tests.support.data import CASES, EXAMPLES, corpus_documents


def nodes(tree):
    """Everything that XPath can tell about a tree."""
    found = []
    for node in tree.xpath("//node()"):
        if isinstance(node, str):
            found.append(str(node))
        elif isinstance(node.tag, str):
            found.append((node.tag, node.prefix, node.nsmap, node.items(), len(node)))
        else:
            found.append((node.tag, getattr(node, "target", None), node.text))
    return found


def read(data, **options):
    """The text of what was read, once it is known to survive being stored."""
    tree = read_bytes(data, "f.xml", **options).tree
    assert nodes(parse_own(serialize(tree))) == nodes(tree)
    return serialize(tree).decode()


def declared(encoding, body):
    return f'<?xml version="1.0" encoding="{encoding}"?>\n{body}'


@pytest.mark.parametrize("case", json.loads((CASES / "cases.json").read_bytes()), ids=lambda case: case["file"])
def test_case(case):
    tree = read_file(CASES / case["file"]).tree
    for each in (tree, parse_own(serialize(tree))):
        assert each.xpath(case["query"], namespaces=case["namespaces"]) == case["expected"]


@pytest.mark.parametrize("path", corpus_documents())
def test_real_documents_survive_being_stored(path):
    stored = serialize(read_file(path).tree)
    assert b"<!DOCTYPE" not in stored
    assert serialize(parse_own(stored)) == stored


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("label", "codec", "mark"),
    [
        ("UTF-8", "utf-8", b""),
        ("utf8", "utf-8", codecs.BOM_UTF8),
        ("UTF-16", "utf-16-le", codecs.BOM_UTF16_LE),
        ("UTF-16", "utf-16-be", codecs.BOM_UTF16_BE),
        ("UTF-16", "utf-16-le", b""),
        ("UTF-16BE", "utf-16-be", b""),
        ("UTF-32", "utf-32-le", codecs.BOM_UTF32_LE),
        ("UTF-32", "utf-32-be", b""),
        ("ISO-8859-1", "latin-1", b""),
        ("windows-1252", "cp1252", b""),
        ("GB18030", "gb18030", b""),
        # The declaration is wrong, but the bytes leave no doubt.
        ("UTF-8", "utf-16-le", codecs.BOM_UTF16_LE),
        ("utf-16", "utf-8", b""),
        ("ISO-8859-1", "utf-8", codecs.BOM_UTF8),
    ],
)
def test_encoding_and_line_ends_change_nothing(label, codec, mark, line_end):
    text = declared(label, '<café où="là\nici">\n<!--ß\n--><b>é<![CDATA[\n]]></b>\n<c/></café>').replace("\n", line_end)
    data = mark + text.encode(codec)
    assert read(data) == '<café où="là ici">\n<!--ß\n--><b>é\n</b>\n<c/></café>'
    assert read_bytes(data, "f.xml").tree.find("c").sourceline == 7
    assert serialize(parse_untrusted(data, "f.xml")).decode() == read(data)


@pytest.mark.parametrize(
    ("label", "codec", "word"),
    [("windows-1251", "cp1251", "мир"), ("Shift_JIS", "sjis", "表示"), ("windows-874", "cp874", "ไทย")],
)
def test_other_scripts(label, codec, word):
    assert read(declared(label, f"<a>{word}</a>").encode(codec)) == f"<a>{word}</a>"


def test_every_example_saved_again_reads_the_same():
    for path in sorted(EXAMPLES.rglob("*.xml")):
        again = path.read_text("utf-8").replace("\n", "\r\n").encode("utf-16")
        assert read(gzip.compress(again), folder=path.parent) == serialize(read_file(path).tree).decode()


@pytest.mark.parametrize("codec", ["utf-8", "utf-8-sig", "utf-16"])
def test_blank_lines_before_the_declaration_keep_line_numbers(codec):
    assert read_bytes(("\n \n" + declared("UTF-8", "<a/>")).encode(codec), "f.xml").tree.getroot().sourceline == 4


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "line 1: the file is empty"),
        (b'{"a": 1}', "line 1: this is not XML"),
        (b"<a>\n\xe9</a>", "line 2: these bytes are not UTF-8"),
        (declared("UTF-8", "<a>\né</a>").encode("cp1252"), "line 3: these bytes are not UTF-8"),
        (declared("ISO-8859-1", "<a>\né</a>").encode(), "line 3: .* declares the encoding ISO-8859-1, but .* UTF-8"),
        (declared("ISO-8859-1", "<a>\r5 €</a>").encode("cp1252"), "line 3: byte 0x80 .*windows-1252"),
        (declared("US-ASCII", "<a>é</a>").encode("cp1252"), "line 2: byte 0xe9 is not valid"),
        (declared("ANSI", "<a/>").encode(), "line 1: unknown encoding 'ANSI'"),
        (declared("zlib", "<a/>").encode(), "line 1: unknown encoding"),
        (declared("UTF-7", "<a/>").encode(), "line 1: unknown encoding"),
        ("<a>\n</a>".encode("utf-16")[:-1], "line 2: byte 0x3e is not valid"),
        ("<a>\n<b c=“d”/></a>".encode(), "line 2: .*straight quotes"),
        (b"<a>\nR & D</a>", "line 2: a bare &"),
        (b"<a>\n&nbsp;</a>", "line 2: Entity 'nbsp' not defined"),
        (b"<a>\n<b></a>", "line 2: Opening and ending tag mismatch"),
        (b"<a/>\n<a/>", "line 2: Extra content"),
        (b"<a/>\n\0<b/>", "line 2: "),
        (b"<a>\n&#1;</a>", "line 2: .*invalid xmlChar"),
        (b"<a>\n<p:b/><c xmlns='relative'/></a>", "line 2: Namespace prefix p on b is not defined"),
        (b"<!--c-->\n<?xml version='1.0'?><a/>", "line 2: XML declaration allowed only at the start"),
    ],
)
def test_errors_name_the_file_the_line_and_the_cause(data, message):
    for reader in (read_bytes, parse_untrusted):
        with pytest.raises(InputError, match=f"^f.xml, {message}"):
            reader(data, "f.xml")


@pytest.mark.parametrize("doctype", ["", "<!DOCTYPE a>"])
@pytest.mark.parametrize(
    ("written", "expected"),
    [
        ("<a><![CDATA[]]><b/><![CDATA[]]></a>", "<a><b/></a>"),
        ("<a>x<![CDATA[<]]><![CDATA[]]>y</a>", "<a>x&lt;y</a>"),
        ('<a xmlns:p="u:p"><p:b xmlns:p="u:p"/></a>', '<a xmlns:p="u:p"><p:b/></a>'),
        ('<a xmlns="u:a?b&amp;c"><b xmlns=""><c xmlns=""/></b></a>', '<a xmlns="u:a?b&amp;c"><b xmlns=""><c/></b></a>'),
        ('<a xmlns:p="u:p" xmlns:q="u:p" q:x="1"><q:b/></a>', None),
        ('<a xml:id="1"><b xml:id="1"/></a>', None),
        ("<!--1--><?p?><a><?q ?><!----></a><?r s?><!--2-->", None),
        ('<a b="&#9;&#10;&#13;">&#13;\u0085\u2028𝄞</a>', None),
    ],
)
def test_trees_are_plain(doctype, written, expected):
    assert read((doctype + written).encode()) == (expected or written)


def test_damaged_files_give_a_tree_or_an_input_error():
    chance = random.Random(8)
    samples = [path.read_bytes() for path in sorted(CASES.glob("*.xml")) if path.stat().st_size < 1000]
    refused = 0
    for _ in range(1500):
        data = bytearray(chance.choice(samples))
        place = chance.randrange(len(data))
        data[place : place + chance.randrange(3)] = chance.choice([b"", b"\0", b"\xff", b"<", b'"', b"]", b"%", b"&"])
        try:
            read(bytes(data))
        except InputError:
            refused += 1
    assert 500 < refused < 1500


def test_a_file_with_no_doctype_says_so():
    source = read_bytes(b"<a/>", "f.xml")
    assert (source.doctype, source.warnings) == (Doctype(), ())


def test_unreadable_paths(tmp_path):
    with pytest.raises(InputError, match=r"żółw\.xml: No such file"):
        read_file(tmp_path / "żółw.xml")
    with pytest.raises(InputError, match="Is a directory"):
        read_file(tmp_path)


def test_a_pipe_is_read_to_its_end(tmp_path):
    pipe = tmp_path / "pipe"
    os.mkfifo(pipe)
    threading.Thread(target=pipe.write_bytes, args=(b"<a>" + b"x" * 3_000_000 + b"</a>",), daemon=True).start()
    assert len(read_file(pipe).tree.getroot().text) == 3_000_000


def test_gzip_is_known_by_its_content(tmp_path):
    (tmp_path / "a.xml").write_bytes(gzip.compress(b"<a>") + gzip.compress(b"1</a>"))
    (tmp_path / "b.xml.gz").write_bytes(b"<a>1</a>")
    assert [read_file(path).tree.getroot().text for path in tmp_path.iterdir()] == ["1", "1"]


@pytest.mark.parametrize("damage", [lambda data: data[:-5], lambda data: data[:12] + b"\xff" * 9 + data[21:]])
def test_damaged_gzip(damage):
    with pytest.raises(InputError, match="damaged gzip"):
        read(damage(gzip.compress(b"<a>some text</a>")))


def test_a_gzip_bomb_is_refused():
    with pytest.raises(InputError, match="over 200 times its size"):
        read(gzip.compress(b" " * limits.MB) * 100)


def test_the_size_limit_holds_however_the_bytes_come(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "DOCUMENT_BYTES", 1000)
    large = b"<a>" + b"x" * 1000 + b"</a>"
    for data in (large, gzip.compress(large), b'<!DOCTYPE a [<!ENTITY e "' + b"x" * 400 + b'">]><a>&e;&e;&e;</a>'):
        (tmp_path / "f.xml").write_bytes(data)
        with pytest.raises(InputError, match="limit of 1,000 bytes"):
            read_file(tmp_path / "f.xml")


def test_large_documents():
    attributes = " ".join(f'a{n}="{n}"' for n in range(10_000))
    data = f"<r {attributes}><t>{'x' * 11_000_000}</t>{'<s/>' * 200_000}</r>".encode()
    root = parse_own(serialize(read_bytes(data, "f.xml").tree)).getroot()
    assert (len(root.attrib), len(root[0].text), len(root)) == (10_000, 11_000_000, 200_001)


@pytest.mark.parametrize("reader", [lambda data: read_bytes(data, "f").tree, lambda data: parse_untrusted(data, "f")])
def test_depth(reader):
    def nested(depth):
        return b"<a>\n" * depth + b"</a>" * depth

    for depth in (256, 257, 258, limits.DOCUMENT_DEPTH):  # libxml2 has a lower limit, which is tried first
        assert parse_own(serialize(reader(nested(depth)))).xpath("count(//a)") == depth
    with pytest.raises(InputError, match="nest deeper"):  # in the fewest bytes
        reader(b"<a>" * limits.DOCUMENT_DEPTH + b"<a/>" + b"</a>" * limits.DOCUMENT_DEPTH)
    for depth in (limits.DOCUMENT_DEPTH + 1, 100_000):
        with pytest.raises(InputError, match=r"line 20\d\d: elements nest deeper than the limit of 2,000"):
            reader(nested(depth))


@pytest.mark.parametrize("before", ["", "\ufeff", "<?xml version='1.0'?>\n<!-- > --><?p > ?> "])
def test_a_doctype_is_refused_off_the_disk(before):
    text = before + '<!DOCTYPE a [<!ENTITY e "x">]><a>&e;</a>'
    for parse in (lambda: parse_own(text.encode()), lambda: parse_untrusted(text.encode("utf-16"), "request")):
        with pytest.raises(InputError, match="DOCTYPE is not allowed"):
            parse()


def test_our_own_xml_is_utf8_whatever_it_declares():
    with pytest.raises(InputError):
        parse_own('<!DOCTYPE a [<!ENTITY e "x">]><a>&e;</a>'.encode("utf-16"))
    assert parse_own(declared("ISO-8859-1", "<a>é</a>").encode()).getroot().text == "é"


def test_text_may_speak_of_a_doctype():
    assert parse_own(b"<!-- <!DOCTYPE a> --><a><![CDATA[<!DOCTYPE a>]]></a>").getroot().text == "<!DOCTYPE a>"


@pytest.mark.parametrize("body", [b"<a>" + b"<b/>" * 10 + b"</a>", b"<a>" + b"<b c='' d = ''/>" * 4 + b"</a>"])
def test_a_request_has_a_bounded_number_of_nodes(body, monkeypatch):
    monkeypatch.setattr(limits, "UPDATE_NODES", 10)
    assert len(parse_untrusted(b"<a>" + b"<b></b>" * 9 + b"</a>", "request").getroot()) == 9
    with pytest.raises(InputError, match="request: more than the limit of 10 tags"):
        parse_untrusted(body, "request")


def test_a_requests_names_are_not_kept():
    before = etree.memory_debugger.dict_size()
    names = "".join(f"<unique{number}/>" for number in range(1000))
    assert len(parse_untrusted(f"<a>{names}</a>".encode(), "request").getroot()) == 1000
    assert etree.memory_debugger.dict_size() < before + 1000


def test_threads_do_not_see_each_others_errors():
    def parse(number):
        try:
            return parse_own(f"<a>{number}</{'ab'[number % 2]}>".encode()).getroot().text
        except InputError:
            return None

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(parse, range(1000))) == [None if n % 2 else str(n) for n in range(1000)]


def test_deep_recursion_is_allowed_and_never_lowered():
    def descend(frames):
        return frames and descend(frames - 1) + 1

    allow_deep_recursion()
    assert descend(4 * limits.REPLY_DEPTH) == 4 * limits.REPLY_DEPTH
    higher = sys.getrecursionlimit() + 1
    sys.setrecursionlimit(higher)
    allow_deep_recursion()
    assert sys.getrecursionlimit() == higher
