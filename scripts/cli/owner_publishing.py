"""The owner's commands for publishers, and its service."""

from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ...common.errors import InputError
from .options import DURATION, FILE, ca_file_option, check_writable, example, json_option
from .owner import OwnerHome
from .serving import announce, configure, server_options
from .terminal import count, print_json, print_lines, progress, say, table, timestamp, warn

if TYPE_CHECKING:
    from ...owner.operations.publishing import Publication
    from ...owner.operations.status import Status
    from ...owner.publishing.parcels import WrittenParcel
    from ...owner.publishing.publishers import PublisherStatus

_since_option = click.option(
    "--since", type=click.IntRange(0, 10**18), metavar="N", help="Write only what a publisher at checkpoint N lacks."
)


@click.command(
    epilog=example(
        "owner publish https://publisher.example",
        "owner publish --site www --valid-for 12h",
        "owner publish --out monday.parcel --since 7",
    )
)
@click.argument("urls", metavar="[URL]...", nargs=-1)
@click.option(
    "--site", "sites", multiple=True, metavar="PLACE", help="Write a site to a folder, or to s3://BUCKET. Repeatable."
)
@click.option("--valid-for", type=DURATION, help="In s, m, h or d.  [default: 7d]")
@click.option(
    "--only", multiple=True, metavar="GLOB", help="Give FILE, or these URLs for good, only such ids. Repeatable."
)
@click.option("--out", type=FILE, metavar="FILE", help="Write a parcel, for `publisher import`.")
@_since_option
@click.option("--after-restore", is_flag=True, help="Publish a store that is older than what a publisher has.")
@click.option("--strict", is_flag=True, help="Stop on any warning. Removals and losses of rights still go out.")
@ca_file_option
@click.pass_obj
def publish(
    home: OwnerHome,
    urls: Sequence[str],
    sites: Sequence[str],
    valid_for: float | None,
    only: Sequence[str],
    out: Path | None,
    since: int | None,
    after_restore: bool,
    strict: bool,
    ca_file: Path | None,
) -> None:
    """Sign what has changed, renew the checkpoint, and send both.

    URLs and sites are remembered. With neither, it sends to every publisher and site that it knows,
    unless it is writing to --out, which needs no network.
    """
    check_writable(out)
    with home.open(ca_file) as owner, progress("Publishing") as report:
        done = owner.publish(
            *urls,
            sites=sites,
            valid_for=valid_for,
            only=only,
            after_restore=after_restore,
            strict=strict,
            out=out,
            since=since,
            progress=report,
        )
    for warning in done.warnings:
        warn(warning)
    signed = count(len(done.signed), "document")
    say(f"Signed {signed} and checkpoint {done.checkpoint}, which expires {timestamp(done.expires)}")
    if out and done.parcel:
        _report_parcel(out, done.parcel)
    elif not done.deliveries:
        say("No publisher is known, so nothing was sent; name one with `proofpress owner publish URL`")
    for delivery in done.deliveries:
        if not delivery.error:
            say(f"Sent {count(delivery.bytes_sent, 'byte')} to {delivery.url}")
    if errors := [delivery.error for delivery in done.deliveries if delivery.error]:
        worst = max(errors, key=lambda error: error.exit_status)
        if all(isinstance(error, InputError) for error in errors):  # publishing again would not help
            raise InputError(f"{'; '.join(map(str, errors))}. All else is published")
        raise type(worst)(
            f"{'; '.join(map(str, errors))}. Checkpoint {done.checkpoint} is stored, and reached "
            f"{len(done.deliveries) - len(errors)} of {count(len(done.deliveries), 'publisher')}; "
            "publish again to send it to the rest"
        )
    if shortfalls := list(_shortfalls(done)):
        raise InputError(f"{' and '.join(shortfalls)}, as said above; all else is published")


def _shortfalls(done: "Publication") -> Iterator[str]:
    if done.failures:
        yield f"{count(len(done.failures), 'expectation')} failed"
    held = ["the policy"] if done.held_back_policy else []
    held += [
        count(len(each), noun)
        for each, noun in ((done.held_back, "document"), (done.held_back_subjects, "subscription"))
        if each
    ]
    if held:
        yield f"{', '.join(held)} held back"


@click.command(epilog=example("owner parcel --out mirror.parcel --since 12 --only 'acts/*'"))
@click.option("--out", type=FILE, required=True, metavar="FILE", help="Where to write it.")
@_since_option
@click.option("--only", multiple=True, metavar="GLOB", help="Put in only such ids. Repeatable.")
@click.pass_obj
def parcel(home: OwnerHome, out: Path, since: int | None, only: Sequence[str]) -> None:
    """Write the last checkpoint again, for `publisher import`.

    Unlike `publish --out`, it makes no new checkpoint, so several publishers can be brought to the same one.
    """
    with home.open() as owner:
        _report_parcel(out, owner.write_parcel(out, since=since, only=only))


def _report_parcel(out: Path, written: "WrittenParcel") -> None:
    what = f"the change since checkpoint {written.since}" if written.since else count(written.documents, "document")
    say(f"Wrote {what} to {out}, in {count(written.size, 'byte')}. The next can have --since {written.checkpoint}")


@click.command(epilog=example("owner forget https://publisher.example", "owner forget www"))
@click.argument("url", metavar="URL_OR_SITE")
@click.pass_obj
def forget(home: OwnerHome, url: str) -> None:
    """Stop sending to a publisher or a site."""
    with home.open() as owner:
        owner.forget_publisher(url)
    say(f"Forgot {url}. It keeps what it has, which subjects accept until that checkpoint expires")


@click.command(epilog=example("owner status --json"))
@json_option
@click.pass_obj
def status(home: OwnerHome, as_json: bool) -> None:
    """Show documents, subjects, publishers, sites and the time to expiry."""
    with home.open() as owner:
        now = owner.status()
    if as_json:
        print_json(now)
    else:
        print_lines(_describe(now))


def _describe(now: "Status") -> Iterator[str]:
    yield f"Owner {now.key}" + (f", in hardware at {now.key_uri}" if now.key_uri else "")
    yield f"Checkpoint {now.checkpoint} {_expiry(now.expires)}" if now.expires else "Nothing is published yet"
    listings: dict[tuple[str, ...], list[tuple[object, ...]]] = {
        ("DOCUMENT", "VERSION", "PUBLISHED", "BYTES"): [
            (each.id, each.version, each.published_version or "-", f"{each.size:,}") for each in now.documents
        ],
        ("SUBJECT", "KEY", "ROLES", "RULES"): [
            (each.name, each.key, ", ".join(each.roles) or "-", "revoked" if each.revoked else len(each.rules))
            for each in now.subjects
        ],
        ("PUBLISHER", "CHECKPOINT", "DOCUMENTS", "ONLY", "STATE"): [
            (each.url, each.checkpoint, each.documents, " ".join(each.only), _state(each, now))
            for each in now.publishers
            if not each.is_site
        ],
    }
    if sites := [each for each in now.publishers if each.is_site]:
        listings["SITE", "CHECKPOINT", "DOCUMENTS", "STATE"] = [
            (each.url, each.checkpoint, each.documents, _state(each, now)) for each in sites
        ]
    for headings, rows in listings.items():
        yield ""
        yield from table(headings, rows) if rows else [f"No {headings[0].lower()}s"]
    yield ""
    yield from table(("PUBLIC",), [(each,) for each in now.public]) if now.public else ["Nothing is public"]


def _state(publisher: "PublisherStatus", now: "Status") -> str:
    return publisher.error or ("behind" if publisher.checkpoint < now.checkpoint else "up to date")


def _expiry(expires: datetime) -> str:
    left = expires.replace(microsecond=0) - datetime.now(UTC).replace(microsecond=0)
    if left.total_seconds() < 0:
        return f"expired {timestamp(expires)}; subjects refuse it until the next `publish`"
    return f"expires {timestamp(expires)}, in {left}"


@click.command(epilog=example("owner serve --port 8471 --valid-for 1h"))
@server_options
@click.option("--valid-for", type=DURATION, help="The life of its checkpoints.  [default: that of the last one]")
@ca_file_option
@click.pass_obj
def serve(home: OwnerHome, /, valid_for: float | None, ca_file: Path | None, **options: Any) -> None:
    """Take updates and enrolments, and renew the checkpoint.

    Each change is published before it is acknowledged. The other owner commands keep working meanwhile, and what
    they change stays a draft until `publish`.
    """
    with home.open(ca_file) as owner:
        owner.serve(configure(**options), announce, valid_for=valid_for)
