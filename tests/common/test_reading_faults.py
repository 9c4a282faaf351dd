"""Files that are easy to misread, or to refuse without saying why."""

import bz2
import gzip
import io
import lzma
import tarfile
import zipfile

import pytest

from proofpress.common.errors import InputError
from proofpress.common.xml.reading import parse_untrusted, read_bytes, read_dtd, read_file
from tests.common.test_reading import declared, read


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "who.dtd").write_text('<!ENTITY who "Ida">')
    return tmp_path


STANDALONE = '<?xml version="1.0" standalone="yes"?>'


@pytest.mark.parametrize(
    ("document", "message"),
    [
        ('<?xml version="1.0" encoding="utf!8"?><a/>', "line 1: 'utf!8' is not an encoding's name"),
        ('\ufeff<?xml version="1.0" encoding="utf 8"?><a/>', "line 1: 'utf 8' is not an encoding's name"),
        ('<?xml version="1.0" encoding="8859"?><a/>', "line 1: '8859' is not an encoding's name"),
        ('<?xml version="1."?><a/>', "line 1: '1.' is no version"),
        ('<!DOCTYPE a\nPUBLIC "{x}" "who.dtd"><a/>', "line 2: .*public identifier cannot hold '{'"),
        ('<!DOCTYPE a PUBLIC "a\tb" "who.dtd"><a/>', "line 1: .*public identifier cannot hold"),
        ('<!DOCTYPE a PUBLIC "x"><a/>', 'line 1: the DOCTYPE is malformed: .*PUBLIC "id" "file"'),
        ('<!DOCTYPE a SYSTEM "\1"><a/>', r"line 1: .*U\+0001"),
        ("<!DOCTYPE\fa><a/>", r"line 1: .*U\+000C"),
        ("<!DOCTYPE 1a><a/>", "line 1: .*'1a' is no element's name"),
        ("<!DOCTYPE a:b:c><a/>", "line 1: .*'a:b:c' is no element's name"),
        ("<!doctype a><a/>", "line 1: .*DOCTYPE, in capitals"),
        ('<!DOCTYPE a [\n<!ENTITY my:name "Ida">]><a/>', "line 2: colons are forbidden"),
        ('<!DOCTYPE a [<!NOTATION a:b SYSTEM "x">]><a/>', "line 1: colons are forbidden"),
        ("<?a:b?><!DOCTYPE a><a/>", "line 1: colons are forbidden"),
        ('<!DOCTYPE a [<!ATTLIST a xmlns:p CDATA "">]><a/>', "line 1: .*Empty XML namespace"),
        ('<!DOCTYPE a [<!ATTLIST a xmlns CDATA "a b">]><a/>', "line 1: .*not a valid URI"),
        ('<!DOCTYPE a [<!ATTLIST a p:b:c CDATA "1">]><a xmlns:p="u:p"/>', "line 1: .*QName 'p:b:c'"),
        ('<!DOCTYPE a [<!ATTLIST a :c CDATA "1">]><a/>', "line 1: .*QName ':c'"),
        ('<!DOCTYPE a [<!ATTLIST a c: CDATA "1">]><a/>', "line 1: .*QName 'c:'"),
        ('<!DOCTYPE a [<!ATTLIST a xmlns:xmlns CDATA "u:x">]><a/>', "line 1: .*xmlns"),
        (STANDALONE + '<!DOCTYPE a SYSTEM "who.dtd">\n<a>&who;</a>', "line 2: Entity 'who' .*standalone"),
        (STANDALONE + '<!DOCTYPE a SYSTEM "who.dtd" [<!ENTITY e "&who;">]><a b="&e;"/>', "line 1: .*standalone"),
        ('<!DOCTYPE a [\n<!ENTITY a "x">\n<!ENTITY b "y>\n]>\n<a/>', "line 3: .*the quote that opens here"),
        ('<!DOCTYPE a [\n<!ENTITY b "y>\n<!ENTITY c "z">]>\n<a b="1"/>', "line 2: .*the quote that opens here"),
        ("<!DOCTYPE a [\n<!-- x\n]><a/>", "line 2: .*comment .* never closed"),
        ("<!DOCTYPE a [\n<!ELEMENT a ANY\n<a/>", "line 2: .*lacks its >"),
        ("<!DOCTYPE a [\n<![INCLUDE[ ]]>]><a/>", "line 2: .*only in a DTD file"),
        ("<a><![CDATA[\1]]></a>", r"line 1: .*U\+0001 in a CDATA section"),
        ("<!DOCTYPE a>\n<a><![CDATA[\n\uffff]]></a>", r"line 3: .*U\+FFFF in a CDATA section"),
        ("<a>\n<?p \2?></a>", r"line 2: .*U\+0002"),
        ("<a>&x;\n\2</a>", "line 1: Entity 'x' not defined"),
        ('<?xml version="1.1"?>\n<a>done&#x1b;[0m</a>', r"line 2: .*control character U\+001B.*XML 1\.1.*Base64"),
        ('<?xml version="1.1"?><a xmlns:p="u:p"><b xmlns:p=""/></a>', r"line 1: .*XML 1\.1"),
    ],
)
def test_ill_formed_xml_is_refused_with_its_line_and_cause(folder, document, message):
    with pytest.raises(InputError, match=rf"^f\.xml( \(.*\))?, {message}"):
        read(document.encode(), folder=folder)


def test_a_standalone_document_may_name_a_dtd(folder):
    document = STANDALONE + '<!DOCTYPE a PUBLIC "-//A\'s//B 1.0//EN" "who.dtd" [<!ENTITY e "x">]><a>&e;&lt;</a>'
    assert read(document.encode(), folder=folder) == "<a>x&lt;</a>"


@pytest.mark.parametrize(("fault", "cause"), [('<!ENTITY a:b "">', "colons are forbidden"), ("%u;", "'u' not defined")])
def test_a_dtd_file_with_a_small_fault_is_used_with_a_warning(folder, fault, cause):
    (folder / "d.dtd").write_text(f'<!ELEMENT a ANY><!ATTLIST a b CDATA "1">\n{fault}')
    source = read_bytes(b'<!DOCTYPE a SYSTEM "d.dtd"><a/>', "f.xml", folder=folder)
    (warning,) = source.warnings
    assert source.tree.getroot().get("b") == "1" and "d.dtd, line 2" in warning and cause in warning
    assert "<!ELEMENT a ANY>" in read_dtd(folder / "d.dtd")


@pytest.mark.parametrize("in_file", [False, True])
@pytest.mark.parametrize(
    ("value", "attribute", "text"),
    [
        ("Mill Lane\r\nYork", "Mill Lane York", "Mill Lane\nYork"),
        ("up&#xD;down", "up down", "up\rdown"),
        ("a&#13;&#10;&#34;&#37;&amp;", 'a  "%&', 'a\r\n"%&'),
        ("a&#38;#13;b", "a\rb", "a\rb"),
        ("a&inner;b", "a b", "a\rb"),
    ],
)
def test_line_ends_in_entities(folder, in_file, value, attribute, text):
    dtd = f'<!ENTITY % e "&#13;"><!ENTITY inner "&#13;"><!ENTITY e "{value}"><!ATTLIST a d CDATA "&e;">'
    (folder / "d.dtd").write_bytes(dtd.encode())
    doctype = '<!DOCTYPE a SYSTEM "d.dtd">' if in_file else f"<!DOCTYPE a [{dtd}]>"
    root = read_bytes(f'{doctype}<a to="&e;">&e;<b/>&e;</a>'.encode(), "f.xml", folder=folder).tree.getroot()
    assert (root.get("to"), root.get("d"), root.text, root[0].tail) == (attribute, attribute, text, text)


def test_carriage_returns_in_an_entitys_markup():
    document = b"""<!DOCTYPE a [<!ENTITY e "<b&#13;c='x&#13;&#10;y'><![CDATA[<&#13;]]></b>">]><a>&e;</a>"""
    assert read(document) == '<a><b c="x  y">&lt;&#13;</b></a>'


@pytest.mark.parametrize(("version", "text"), [("1.1", "1\n2\n3\n"), ("1.0", "1\x852\u20283\n\x85")])
def test_only_xml_11_has_more_line_ends(version, text):
    assert read(f'<?xml version="{version}"?><a>1\x852\u20283\r\x85</a>'.encode()) == f"<a>{text}</a>"


@pytest.mark.parametrize("codec", ["utf-16-be", "utf-16-le", "utf-8"])
def test_an_external_entitys_second_byte_order_mark_is_text(folder, codec):
    (folder / "body.txt").write_bytes("\ufeff\ufeffhi".encode(codec))
    document = b'<!DOCTYPE a [<!ENTITY body SYSTEM "body.txt">]><a>&body;</a>'
    assert read(document, folder=folder, external_entities=True) == "<a>\ufeffhi</a>"


@pytest.mark.parametrize(
    ("label", "saved", "text"),
    [
        *(
            (label, text.encode(codec), text)
            for label, codec, text in [
                ("Windows-31J", "cp932", "東京①"),
                ("csWindows31J", "cp932", "東京①"),
                ("x-sjis", "cp932", "東京①"),
                ("Shift_JIS", "cp932", "髙橋㈱"),
                ("GB2312", "gbk", "北京镕"),
                ("GBK", "gb18030", "北京𠀀"),
                ("ks_c_5601-1987", "cp949", "똠방각하"),
                ("x-windows-949", "cp949", "똠방각하"),
                ("Big5", "cp950", "台北€"),
                ("Big5", "big5hkscs", "香港嘅"),
                ("Latin-9", "iso8859-15", "5 €"),
                ("ISO-8859-8-I", "iso8859-8", "שלום"),
                ("ISO_8859-1:1987", "latin-1", "é"),
                ("IBM00858", "cp858", "5 €"),
                ("csKOI8U", "koi8-u", "їжак"),
                ("x-mac-cyrillic", "mac-cyrillic", "мир"),
                ("cswindows1250", "cp1250", "żółw"),
                ("ISO-10646-UCS-2", "utf-8", "é"),
            ]
        ),
        ("GBK", b"5 \x80", "5 €"),
        ("EUC-JP", b"\xad\xa1\xfc\xe2\xc5\xec", "①髙東"),
        ("ISO-2022-JP", b"\x1b$B\x2d\x21\x45\x6c\x1b(B", "①東"),
        ("Shift_JIS", b"\x81\x60\x87\x40", "\N{WAVE DASH}①"),
    ],
)
def test_registered_labels_and_vendors_supersets(label, saved, text):
    data = declared(label, "<a>").encode() + saved + b"</a>"
    assert read(data) == f"<a>{text}</a>"
    assert parse_untrusted(data, "f.xml").getroot().text == text


@pytest.mark.parametrize(
    ("label", "saved", "advice"),
    [
        ("Shift_JIS", b"\xf0\x40", "byte 0xf0 .*declare its true encoding"),
        ("GB2312", b"\xe9 ", "byte 0xe9 .*declare its true encoding"),
        ("ISO-8859-9", b"\x80", "windows-1254"),
        ("TIS-620", b"\x85", "windows-874"),
    ],
)
def test_the_advice_fits_the_declared_encoding(label, saved, advice):
    with pytest.raises(InputError, match=f"line 2: .*{advice}"):
        read(declared(label, "<a>").encode() + saved + b"</a>")


def zipped(data):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        archive.writestr("a.xml", data)
    return packed.getvalue()


def tarred(data):
    packed, member = io.BytesIO(), tarfile.TarInfo("a.xml")
    member.size = len(data)
    with tarfile.open(fileobj=packed, mode="w") as archive:
        archive.addfile(member, io.BytesIO(data))
    return packed.getvalue()


@pytest.mark.parametrize(
    ("pack", "cause"),
    [
        (zipped, "a zip archive.*unpack it"),
        (tarred, "a tar archive"),
        (lambda data: gzip.compress(tarred(data)), "a tar archive"),
        (bz2.compress, "packed with bzip2"),
        (lzma.compress, "packed with xz"),
        (lambda data: data.decode().encode("cp037"), "in EBCDIC"),
    ],
)
def test_another_format_is_named(pack, cause):
    with pytest.raises(InputError, match=f"^f.xml: this is {cause}"):
        read(pack(b'<?xml version="1.0"?><a/>'))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b'<?xml version="1.0"?><!--c--><xs:schema xmlns:xs="http://www.w3.org/2001/XMLSchema"/>', "XSD.*converted"),
        (b'<grammar xmlns="http://relaxng.org/ns/structure/1.0"/>', "RELAX NG"),
        (b"<!DOCTYPE a><a/>", "an XML document, not a DTD"),
        (zipped(b""), "zip archive"),
    ],
    ids=["xsd", "relax-ng", "document", "zip"],
)
def test_what_is_given_in_place_of_a_dtd_is_named(tmp_path, content, cause):
    (tmp_path / "given").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        read(b"<a/>", dtd=tmp_path / "given")
    with pytest.raises(InputError, match=cause):
        read_dtd(tmp_path / "given")


def test_xinclude_is_kept_with_one_warning(tmp_path):
    includes = '<xi:include href="chapter.xml"/>' * 2
    (tmp_path / "book.xml").write_text(f'<book xmlns:xi="http://www.w3.org/2001/XInclude">\n{includes}</book>')
    source = read_file(tmp_path / "book.xml")
    (warning,) = source.warnings
    assert "line 2: XInclude is not expanded" in warning and "xmllint --xinclude" in warning
    assert len(source.tree.getroot()) == 2
