"""Benchmarks on one rule for many organisations, and on staff lists."""

import random
import statistics
from pathlib import Path

import click

from ...subject import Subject
from . import registry
from .measuring import in_turns, timed
from .parties import Parties
from .report import against, figure, table

CLINICIANS = 5_000  # and as many documents
ROWS = 10_000
_EACH_ORGANISATION = 25
_LOOKUPS = 20

_GRANT = '<policy_spec Id="own" subject="clinician" priv="read" path="{}"/>'
_FIXED = _GRANT.format("/registry[@org]")
_VARIABLE = _GRANT.format("/registry[@org = $org]")
_EXCEPTION = '<policy_spec Id="others" subject="clinician" priv="read" sign="-" path="/registry[not(@org = $org)]"/>'


def run(folder: Path, runs: int, clinicians: int = CLINICIANS, rows: int = ROWS) -> None:
    _variables(folder, clinicians)
    _staff_lists(folder, runs, rows)


def _variables(folder: Path, count: int) -> None:
    organisations = count // _EACH_ORGANISATION
    fixed_seconds, fixed_bytes = _sign_and_look_up(Parties(folder / "fixed"), _FIXED, count, count)
    parties = Parties(folder / "variable")
    seconds, size = _sign_and_look_up(parties, _VARIABLE, count, count)
    what = f"Sign {count:,} documents for {count:,} clinicians of {organisations} organisations, with a variable"
    against(what, seconds, "one fixed rule", fixed_seconds, "s", most=2)
    against("… a lookup", size, "one fixed rule", fixed_bytes, "bytes", most=2)
    with parties.publisher(), parties.owner() as owner:
        owner.subscribe("late", parties.folder / "owner" / "owner.pub", roles=["clinician"], attributes=_of(0, 1))
        signed: list[str] = []
        figure("… `publish` for a new set of values", timed(lambda: signed.extend(owner.publish().signed)), "s")
        figure("… documents that it signed", len(signed), "documents", 2 * _EACH_ORGANISATION)
    # The slow case, in which every document carries nearly every member.
    few = 2 * organisations
    fixed_seconds, fixed_bytes = _sign_and_look_up(Parties(folder / "few"), _FIXED, count, few)
    seconds, size = _sign_and_look_up(Parties(folder / "exception"), _FIXED + _EXCEPTION, count, few)
    against(f"Sign {few:,} of them under a deny of `not(@org = $org)`", seconds, "one fixed rule", fixed_seconds, "s")
    against("… a lookup under that deny", size, "one fixed rule", fixed_bytes, "bytes")


def _of(*organisations: int) -> dict[str, list[str]]:
    return {"org": [f"org{number}" for number in organisations]}


def _policy(rules: str) -> bytes:
    return f'<policy_base><variable name="org"/>{rules}</policy_base>'.encode()


def _sign_and_look_up(parties: Parties, rules: str, clinicians: int, count: int) -> tuple[float, float]:
    """The seconds of the first `publish`, and the median bytes of a lookup, each in another document."""
    organisations = clinicians // _EACH_ORGANISATION
    with parties.new_owner(_policy(rules)) as owner:
        for number in range(count):
            record = registry.record(random.Random(number), number)
            owner.add(f'<registry org="org{number % organisations}">{record}</registry>'.encode(), f"{number}.xml")
        enrolments = owner.subscribe_csv(_staff_list(parties.folder, clinicians), parties.folder / "enrolments")
        Subject(parties.folder / "clinician").enrol(enrolments["c0"].read_bytes())
        seconds = timed(owner.publish)
        with parties.publisher(), parties.client("clinician") as client:
            parties.publish(owner)
            own = range(0, count, organisations)[:_LOOKUPS]
            answers = [client.query(f"{number}.xml", f"//patient[@id='p{number:06d}']") for number in own]
    assert all(answer.result for answer in answers)
    return seconds, statistics.median(sum(answer.cost.values()) for answer in answers)


def _staff_list(folder: Path, count: int) -> Path:
    """Every row names one key file, which is read again for each."""
    Subject.create(folder / "clinician", folder / "owner" / "owner.pub")
    organisations = count // _EACH_ORGANISATION
    rows = (f"c{number},clinician/subject.pub,clinician,org{number % organisations}\n" for number in range(count))
    (folder / "staff.csv").write_text("name,key,roles,org\n" + "".join(rows))
    return folder / "staff.csv"


def _staff_lists(folder: Path, runs: int, rows: int) -> None:
    parties = Parties(folder / "staff")

    def enrol(count: int) -> list[float]:
        with parties.new_owner(_policy(_VARIABLE)) as owner:
            staff = _staff_list(parties.folder, count)
            subscribing = timed(lambda: owner.subscribe_csv(staff, parties.folder / "enrolments"))
        without_keys = staff.read_bytes().replace(b"key,", b"").replace(b"clinician/subject.pub,", b"")
        with parties.new_owner(_policy(_VARIABLE)) as owner:
            return [subscribing, timed(lambda: owner.invite_csv(without_keys))]

    subscribe, invite, few_subscribe, few_invite = in_turns(runs, lambda: enrol(rows), lambda: enrol(rows // 10))
    against(f"`subscribe --csv`, {rows:,} rows", subscribe, f"{rows // 10:,} rows", few_subscribe, "s", most=15)
    against(f"`invite --csv`, {rows:,} rows", invite, f"{rows // 10:,} rows", few_invite, "s", most=15)


@click.command()
@click.option("--runs", default=3, show_default=True, help="Runs of each staff list.")
@click.option("--clinicians", type=click.IntRange(50), default=CLINICIANS, show_default=True, help="And documents.")
@click.option("--rows", type=click.IntRange(250), default=ROWS, show_default=True, help="Of the longer staff list.")
def main(runs: int, clinicians: int, rows: int) -> None:
    with table() as folder:
        run(folder, runs, clinicians, rows)


if __name__ == "__main__":
    main()
