"""Benchmarks on what warnings and expectations add to `publish`. No publisher is involved."""

from pathlib import Path

import click

from ...common.protocol.xupdate import OneLine, build_xupdate
from . import registry
from .measuring import timed
from .parties import DOCUMENT, REGISTRY_POLICY, Parties
from .report import against, table

_PATIENTS = 200
_EXPECTATIONS = b"""
  <expect Id="findings" hidden="//diagnosis" except="doctor nurse patient"/>
  <expect Id="nobody-else" hidden="//patient[last()]/diagnosis" except="doctor nurse"/>
  <expect Id="names" readable="//patient/name" subject="clerk"/>
</policy_base>"""


def run(folder: Path, megabytes: int = 10) -> None:
    plain = _publishings(Parties(folder / "plain"), REGISTRY_POLICY, megabytes)
    tested = _publishings(
        Parties(folder / "tested"), REGISTRY_POLICY.replace(b"</policy_base>", _EXPECTATIONS), megabytes
    )
    for what, seconds in tested.items():
        against(f"`publish` with three expectations, {megabytes} MB: {what}", seconds, "none", plain[what], "s")


def _publishings(parties: Parties, policy: bytes, megabytes: int) -> dict[str, float]:
    with parties.new_owner(policy) as owner:
        owner.add("".join(registry.generate(megabytes * 1_000_000)).encode(), DOCUMENT)
        for role in ("doctor", "clerk", "nurse"):
            parties.subscribe(owner, f"a-{role}", role)
        for number in range(1, _PATIENTS + 1):
            parties.subscribe(owner, f"p{number:06d}", "patient")
        seconds = {"the first": timed(owner.publish), "nothing changed": timed(owner.publish)}
        parties.subscribe(owner, "another-clerk", "clerk")
        seconds["one more clerk"] = timed(owner.publish)
        owner.update(DOCUMENT, build_xupdate([OneLine("update", "//patient[3]/name", "Ada")]))
        seconds["one value changed"] = timed(owner.publish)
        owner.update(DOCUMENT, build_xupdate([OneLine("append", "//patient[3]", "<note>new</note>")]))
        seconds["one element added"] = timed(owner.publish)
        assert not owner.publish().failures
    return seconds


@click.command()
@click.option("--megabytes", type=click.IntRange(1), default=10, show_default=True, help="The registry's size.")
def main(megabytes: int) -> None:
    with table() as folder:
        run(folder, megabytes)


if __name__ == "__main__":
    main()
