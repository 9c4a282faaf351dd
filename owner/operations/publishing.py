"""The operator's `publish`: sign the drafts, and send each publisher and each site what it lacks."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, nullcontext
from dataclasses import dataclass, replace
from datetime import datetime

from ...common.errors import InputError, ProofpressError
from ...common.proof.statements import moment
from ...common.system.files import FilePath
from ...common.web.caller import result_of
from ...common.web.requests import address_of
from ..core import Core
from ..policy.expectations import Failure, failures
from ..policy.findings import some
from ..publishing import checkpoints, parcels, publishers
from ..publishing.delivery import PublisherState
from ..publishing.editions import Progress, no_progress
from ..publishing.publishers import Delivery, is_site
from ..publishing.review import Review
from ..sites import building
from ..sites.hosts import site_address
from ..store.state import WEEK, State, check_life


@dataclass(frozen=True)
class Publication:
    """What one `publish` did. A publisher that it could not reach has an `error`, and catches up at the next."""

    checkpoint: int
    expires: datetime
    signed: list[str]
    deliveries: list[Delivery]
    warnings: list[str]
    """They tell of the failures too, and of all that is held back."""
    failures: list[Failure]
    """The expectations that fail, or would if nothing were held back."""
    held_back: dict[str, str]
    """The documents whose drafts were not published, each with the reason."""
    held_back_subjects: dict[str, str]
    """The subscribers whose gains of rights were not published, each with the reason."""
    held_back_policy: str | None
    """Why the newest policy was not published."""
    parcel: parcels.WrittenParcel | None
    """What was written, if a file was asked for."""


def publish(
    core: Core,
    urls: Sequence[str] = (),
    valid_for: float | None = None,
    only: Sequence[str] | None = None,
    after_restore: bool = False,
    progress: Progress = no_progress,
    sites: Sequence[FilePath] = (),
    strict: bool = False,
    order: parcels.ParcelOrder | None = None,
) -> Publication:
    life = WEEK if valid_for is None else valid_for
    check_life(life, "a checkpoint")
    if only and not (urls or order):
        raise InputError("name the publisher that is to have only these documents")
    if only and sites:
        raise InputError("a site holds every document, so --only cannot go with --site")
    with core.reading() as state:
        _ = state.key  # a wrong passphrase is no publisher's fault
        known = [publisher.url for publisher in publishers.listing(state.db)]
        if order:
            parcels.check_file(order, core.folder.path)
            if not after_restore:
                parcels.digest_of(state, order.since)
    named = list(dict.fromkeys([*map(address_of, urls), *map(site_address, sites)]))
    chosen = named if named or order else known
    # The courier closes first, so that an interruption does not wait for a slow publisher.
    with ThreadPoolExecutor(len(chosen) or 1) as pool, closing(core.new_courier(repairs=True)) as courier:
        asking = [pool.submit(publishers.ask, courier, url, after_restore) for url in chosen]
        holdings = list(map(result_of, asking))
        for url, holding in zip(chosen, holdings, strict=True):
            if url not in known and isinstance(holding, ProofpressError):
                raise holding  # a mistyped URL is not remembered, and nothing is signed
        newest = max((holding.sequence for holding in holdings if isinstance(holding, PublisherState)), default=0)
        if order and after_restore:  # the publisher's checkpoint is none to build on, only one to pass
            newest, order = max(newest, order.since), replace(order, since=0)
        with core.writing() as state:
            warnings = _warnings_of_arguments(state, valid_for, [url for url in known if url not in chosen])
            with state.db.begin_nested() if strict else nullcontext() as attempt:
                for url in named:
                    publishers.remember(state.db, url, only)
                if after_restore:
                    building.distrust_keys(state.db)
                after, signed, held = checkpoints.publish_drafts(state, core.sources, life, newest, progress)
                broken = failures(held.breaches)
                warnings += [*map(str, broken), *held.summary()]
                review = Review(after, core.sources, progress, for_parcel=bool(order)) if strict else None
                objections = [*review.warnings, *building.warnings(state.db), *warnings] if review else []
                if attempt and objections:
                    attempt.rollback()
            if objections:
                after = state if after_restore else checkpoints.publish_losses(state, core.sources, valid_for)
        progress("Sending", 0, 0)
        # When `strict` stops the rest, publishers still get what never waits, which they may lack from before.
        sending = [
            pool.submit(publishers.deliver, courier, core.database, url, holding)
            for url, holding in zip(chosen, holdings, strict=True)
            if not objections or (url in known and not after_restore)
        ]
        deliveries = list(map(result_of, sending))
    has_signed = after.row.sequence != state.row.sequence
    parcel = _write_parcel(core, order, after.row.sequence) if order and has_signed else None
    if objections:
        raise _stopped(objections, has_signed, deliveries)
    for delivery in deliveries:
        if is_site(delivery.url) and delivery.url not in known and isinstance(delivery.error, InputError):
            forget(core, delivery.url)  # it was refused before anything was written
    # Documents are examined only now, so that no loss of rights waits for a warning.
    with core.trees, core.reading() as state:
        review = review or Review(state, core.sources, progress, for_parcel=bool(order))
        warnings = [*review.warnings, *building.warnings(state.db), *warnings]
    with core.writing() as state:
        review.remember(state.db)
    assert after.checkpoint
    return Publication(
        after.row.sequence,
        moment(after.checkpoint.body.expires),
        signed,
        deliveries,
        warnings,
        failures=broken,
        held_back=held.documents,
        held_back_subjects=held.subjects,
        held_back_policy=held.policy,
        parcel=parcel,
    )


def _write_parcel(core: Core, order: parcels.ParcelOrder, signed: int) -> parcels.WrittenParcel:
    try:
        with core.reading() as state:
            return parcels.write(state, order, core.folder.path)
    except ProofpressError as error:
        raise type(error)(f"{error}. Checkpoint {signed} is stored, and `proofpress owner parcel` writes it") from error


def _warnings_of_arguments(state: State, valid_for: float | None, left_out: Sequence[str]) -> list[str]:
    warnings = []
    if valid_for is None and state.checkpoint_life < WEEK:
        last = _duration(state.checkpoint_life)
        warnings.append(
            f"this checkpoint is valid for 7d, and the last was for only {last}, so a publisher can "
            f"hold back a change for longer; to keep to that, publish again with --valid-for {last}"
        )
    if left_out:
        were = "were" if left_out[1:] else "was"
        warnings.append(f"{some(left_out)} {were} not sent this; `proofpress owner publish` with no URL sends to all")
    return warnings


def _stopped(warnings: Sequence[str], published_losses: bool, deliveries: Sequence[Delivery]) -> InputError:
    outcome = "only removals, losses of rights and renewal went out" if published_losses else "nothing was changed"
    error = InputError(f"--strict stops on any warning, so {outcome}")
    for note in (*warnings, *(str(delivery.error) for delivery in deliveries if delivery.error)):
        error.add_note(note)
    return error


def forget(core: Core, place: FilePath) -> None:
    """Stops sending to a publisher or a site. What it has stays there."""
    address = address_of(place) if isinstance(place, str) and not is_site(place.lower()) else site_address(place)
    with core.writing() as state:
        publishers.forget(state.db, address)
        if is_site(address) and not any(is_site(each.url) for each in publishers.listing(state.db)):
            building.discard(state.db)


def _duration(seconds: int) -> str:
    """As `--valid-for` takes it."""
    units = {"d": 24 * 3600, "h": 3600, "m": 60, "s": 1}
    return next(f"{seconds // length}{unit}" for unit, length in units.items() if seconds % length == 0)
