"""The README, the manual, `--help` and the demo say only what works."""

import os
import re
import shlex
import shutil
import signal
import socket
import sqlite3
import subprocess
import sys
import tomllib
from contextlib import closing, suppress
from pathlib import Path

import click
import pytest

from proofpress.scripts.cli.main import proofpress
from proofpress.scripts.demo.story import YOUR_TURN
from tests.support.commands import run
from tests.support.data import EXAMPLES, REPOSITORY

pytestmark = pytest.mark.slow


def blocks(page, language):
    return [
        code
        for kind, code in re.findall(r"^```(\w*)\n(.*?)^```", (REPOSITORY / page).read_text(), re.M | re.S)
        if re.fullmatch(language, kind)
    ]


def commands_in(text):
    """The arguments of each line that starts with the command, up to any of the shell's own operators."""
    lines = re.findall(r"^ *proofpress (.*)", text.replace("\\\n", " "), re.M)
    return [shlex.split(re.split(r" [<>&|](?: |$)", line)[0], comments=True) for line in lines]


def follow(page, **places):
    lines = commands_in("".join(blocks(page, "sh|")))
    return [run(*(places.get(word, word) for word in words)) for words in lines]


def in_shell(script):
    """Runs it as written, but on a free port, and gives its standard output."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        script = script.replace("8470", str(free.getsockname()[1]))
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    with open("out", "w") as out, open("err", "w") as err:
        shell = subprocess.Popen(
            ["sh", "-ec", script], env=os.environ | {"PATH": path}, stdout=out, stderr=err, start_new_session=True
        )
    try:
        assert shell.wait(180) == 0, Path("err").read_text()
    finally:
        with suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)
    assert "warning:" not in Path("err").read_text()
    return Path("out").read_text()


def every_command(command=proofpress, words=()):
    yield words
    if isinstance(command, click.Group):
        context = click.Context(command)
        for name in command.list_commands(context):
            yield from every_command(command.get_command(context, name), (*words, name))


def check_usage(words):
    """Parses a command line to its end, and runs nothing."""
    context = proofpress.make_context("proofpress", list(words))
    while isinstance(context.command, click.Group):
        _, rest, _ = context.command.make_parser(context).parse_args(list(words))
        name, command, words = context.command.resolve_command(context, rest)
        context = command.make_context(name, list(words), context)


def test_the_readme_walk_through():
    _, walk = blocks("README.md", "sh")
    (answer,), (program,) = blocks("README.md", "xml"), blocks("README.md", "python")
    assert in_shell(f"{walk}python - <<'END'\n{program}END\nkill $!\nwait $!") == f"{answer}Ben 1\n"


def test_the_demo():
    story = run("demo").out
    _, professors, honest, altered, dropped, site = re.split(r"^[2-6]\. ", story, flags=re.M)
    dico, eed = professors.split("eed-professor")
    assert "Tech-details" in dico and "Tech-details" not in eed and "An index for nested records" in eed
    assert honest.count("<Fund ") == 2
    assert "rejects the reply as tampered" in altered and "rejects the reply as incomplete" in dropped
    assert re.search(r"has [1-9]\d* files", site) and re.findall(r"is in (\d+) of them", site) == ["0"] * 3
    assert 'Value="275000"' in site
    assert commands_in(site) == commands_in(YOUR_TURN)
    assert list(Path().iterdir()) == []


def test_the_demos_advice():
    Path("yours.xml").write_text("<a><b/><c/></a>")
    assert in_shell(YOUR_TURN) == "3\n"


def test_every_help_has_an_example_that_parses():
    for words in every_command():
        examples = commands_in(run(*words, "--help").out.partition("Example:")[2])
        assert any(all(word in example for word in words) for example in examples), words
        for example in examples:
            check_usage(example)


@pytest.mark.parametrize("page", sorted(path.name for path in (REPOSITORY / "docs").glob("*.md")))
def test_every_command_in_the_manual_parses(page):
    for words in commands_in("".join(blocks(f"docs/{page}", "sh|"))):
        check_usage([re.sub(r"^\$\w+$", "1", word) for word in words])


def test_wrong_usage_would_be_noticed():
    with pytest.raises(click.NoSuchOption):
        check_usage(["owner", "--dir", "x", "sql", "rules", "set", "--database", "x", "--locale"])


def test_the_policies_page(office):
    Path("policy.xml").write_text(blocks("docs/policies.md", "xml")[0])
    office.world.subscribe("jane", ["clerk"])
    check, _, _, view, explain = follow("docs/policies.md")
    assert "jane would gain" in check.out and "91000" in view.out and "rule all" in explain.out


def test_the_updates_page(office):
    Path("raise.xml").write_text(blocks("docs/updates.md", "xml")[0])
    *_, log = follow("docs/updates.md", OWNER_URL=office.world.start_service())
    assert "updated by jane" in log.out
    assert office.query("//staff[sid='L02']/salary | //history").out == (
        "<salary>35000</salary>\n<history><salary>34000</salary></history>\n"
    )


def execute(statement):
    with closing(sqlite3.connect("conf.db")) as database, database:
        return database.execute(statement).fetchall()


def test_the_sql_page_publishes_a_changed_row(office):
    shutil.copytree(EXAMPLES / "conference", ".", dirs_exist_ok=True)
    office.publish()
    for line in blocks("docs/sql.md", "sh")[0].splitlines():
        program, *words = shlex.split(line)
        run(*words) if program == "proofpress" else execute(words[1])
    title = office.query("string(//paper[@id='p1']/title)", document="conference.xml")
    assert title.out == "Shredding, revised\n"


def test_the_sql_pages_rules_in_either_table(office):
    def rules(*words):
        return run("owner", "sql", "rules", *words, "--database", "conf.db")

    order = "<Order><Customer_info><name>A</name><phone>1</phone></Customer_info><Order_info>{}</Order_info></Order>"
    cairo = "<Addr><City>Cairo</City></Addr>"
    run("owner", "add", "-", "--id", "o", stdin=order.format(f"{cairo}<Addr><City>Giza</City></Addr>").encode())
    office.world.subscribe("Bob")
    rules("init")
    execute(blocks("docs/sql.md", "sql")[-1])
    assert rules("set").err == "Set the policy: 2 rules\n"
    assert "to local_rules" in rules("expand").err
    shown = re.findall(r"^\| `(\S*Customer_info.*)` \| 2 \|", (REPOSITORY / "docs/sql.md").read_text(), re.M)
    assert [path for (path,) in execute("SELECT path FROM local_rules WHERE from_rule = 2")] == shown
    for table in (), ("--local",):
        rules("set", *table)
        assert run("owner", "view", "o", "--as", "Bob").out == f"<Order><Order_info>{cairo}</Order_info></Order>\n"


def test_the_owners_and_subjects_pages(office):
    shutil.rmtree("subjects")
    places = {"https://publisher.example": office.url, "jane.pub": "subjects/jane/subject.pub"}
    init, *as_subject = commands_in("".join(blocks("docs/subject.md", "sh")))
    _, *as_owner = commands_in(blocks("docs/owner.md", "sh")[0])
    shutil.copy("owner/owner.pub", ".")
    checking = commands_in(blocks("docs/saved-replies.md", "sh")[0])
    commands = (init, *as_owner, *as_subject, *checking)
    outcomes = [run(*(places.get(word, word) for word in words)) for words in commands]
    assert "<name>Colm</name>" in outcomes[-1].out
    shutil.copytree("subjects/jane", "jane")
    for page, name, expected in ("subject", "answer", 2), ("owner", "version", 1):
        names = {}
        exec(blocks(f"docs/{page}.md", "python")[0].replace("https://publisher.example", office.url), names)
        assert getattr(names[name], "version", names[name]) == expected


def test_every_package_and_data_file_is_installed():
    settings = tomllib.loads((REPOSITORY / "pyproject.toml").read_text())["tool"]["setuptools"]
    sources = [path for part in settings["package-dir"].values() for path in (REPOSITORY / part).rglob("*")]
    files = [path.relative_to(REPOSITORY) for path in sources if path.is_file() and "__pycache__" not in path.parts]
    assert {".".join(("proofpress", *path.parent.parts)) for path in files} == set(settings["packages"])
    assert [path for path in files if not any(map(path.match, ["*.py", *settings["package-data"]["*"]]))] == []
