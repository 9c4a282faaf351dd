"""What the commands say of the files that they leave out, and CSV for Excel."""

import codecs
from types import SimpleNamespace

from proofpress.scripts.cli.answers import print_answer, print_answers
from tests.support.commands import run


def test_linked_folders_and_includes_are_mentioned(tmp_path):
    for folder in ("in", "elsewhere"):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "book.xml").write_text('<include xmlns="http://www.w3.org/2001/XInclude" href="a.xml"/>')
    for name, target in (("2025", "../elsewhere"), ("unmounted", "../gone"), ("loop", "loop")):
        (tmp_path / "in" / name).symlink_to(target)
    owner = ("owner", "--dir", tmp_path / "owner")
    run(*owner, "init")
    said = run(*owner, "add", tmp_path / "in").err
    assert all(f"{name} is a link, and is left out" in said for name in ("2025", "unmounted", "loop"))
    assert "XInclude is not expanded" in said and said.count("Added") == 1
    assert "Added book.xml" in run(*owner, "add", tmp_path / "in" / "2025").err


def test_a_document_with_only_an_xsd_is_told_what_sql_needs(tmp_path):
    instance = 'xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" xsi:noNamespaceSchemaLocation="order.xsd"'
    (tmp_path / "order.xml").write_text(f"<order {instance}/>")
    refused = run("owner", "sql", "load", tmp_path / "order.xml", "--database", tmp_path / "x.db", status=None)
    assert refused.status and "converting its XML Schema (XSD) to a DTD" in refused.err


def test_only_the_form_for_excel_has_a_byte_order_mark(capsysbinary):
    answer = SimpleNamespace(document="d", result=["Zoë", "=1+1"])
    for form, mark in (("csv", b""), ("excel", codecs.BOM_UTF8)):
        print_answer(answer, form)
        assert capsysbinary.readouterr().out == mark + "value\r\nZoë\r\n'=1+1\r\n".encode()
        print_answers("*", [answer], form)
        assert capsysbinary.readouterr().out == mark + "(document),value\r\nd,Zoë\r\nd,'=1+1\r\n".encode()
