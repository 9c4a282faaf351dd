"""The operator's `publish`: sign the drafts, and send each publisher and each site what it lacks."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from datetime import datetime

from ...common.errors import InputError, ProofpressError
from ...common.proof.statements import moment
from ...common.system.files import FilePath
from ...common.web.caller import result_of
from ...common.web.requests import address_of
from ..core import Core
from ..publishing import checkpoints, publishers
from ..publishing.delivery import PublisherState
from ..publishing.editions import Progress
from ..publishing.publishers import Delivery, is_site
from ..sites import building
from ..sites.hosts import site_address
from ..store.state import WEEK, check_life


@dataclass(frozen=True)
class Publication:
    """What one `publish` did. A publisher that it could not reach has an `error`, and catches up at the next."""

    checkpoint: int
    expires: datetime
    signed: list[str]
    deliveries: list[Delivery]
    warnings: list[str]
    held_back: dict[str, str]
    """The documents whose drafts were not published, each with the reason."""


def publish(
    core: Core,
    urls: Sequence[str] = (),
    valid_for: float | None = None,
    only: Sequence[str] | None = None,
    after_restore: bool = False,
    progress: Progress = lambda _label, _done, _total: None,
    sites: Sequence[FilePath] = (),
) -> Publication:
    life = WEEK if valid_for is None else valid_for
    check_life(life, "a checkpoint")
    if only and not urls:
        raise InputError("name the publisher that is to have only these documents")
    if only and sites:
        raise InputError("a site holds every document, so --only cannot go with --site")
    with core.reading() as state:
        _ = state.key  # a wrong passphrase is no publisher's fault
        known = [publisher.url for publisher in publishers.listing(state.db)]
    named = list(dict.fromkeys([*map(address_of, urls), *map(site_address, sites)]))
    chosen = named or known
    # The courier closes first, so that an interruption does not wait for a slow publisher.
    with ThreadPoolExecutor(len(chosen) or 1) as pool, closing(core.new_courier(repairs=True)) as courier:
        asking = [pool.submit(publishers.ask, courier, url, after_restore) for url in chosen]
        holdings = list(map(result_of, asking))
        for url, holding in zip(chosen, holdings, strict=True):
            if url not in known and isinstance(holding, ProofpressError):
                raise holding  # a mistyped URL is not remembered, and nothing is signed
        newest = max((holding.sequence for holding in holdings if isinstance(holding, PublisherState)), default=0)
        with core.writing() as state:
            for url in named:
                publishers.remember(state.db, url, only)
            last_life = state.checkpoint_life
            state, signings = checkpoints.publish_drafts(state, core.sources, life, newest, progress)
            warnings = checkpoints.warnings(state)
        progress("Sending", 0, 0)
        sending = [
            pool.submit(publishers.deliver, courier, core.database, *each)
            for each in zip(chosen, holdings, strict=True)
        ]
        deliveries = list(map(result_of, sending))
    for delivery in deliveries:
        if is_site(delivery.url) and delivery.url not in known and isinstance(delivery.error, InputError):
            forget(core, delivery.url)  # it was refused before anything was written
    with core.reading() as after:
        warnings += building.warnings(after.db)
    if valid_for is None and last_life < life:
        warnings.append(
            f"this checkpoint is valid for 7d, and the last was for only {_duration(last_life)}, so a publisher can "
            f"hold back a change for longer; to keep to that, publish again with --valid-for {_duration(last_life)}"
        )
    warnings += [
        f"{url} was not sent this; `proofpress owner publish` with no URL sends to all"
        for url in known
        if url not in chosen
    ]
    assert state.checkpoint
    warnings += [f"{name!r} is held back: {reason}" for name, reason in signings.held_back.items()]
    expires = moment(state.checkpoint.body.expires)
    return Publication(state.row.sequence, expires, signings.signed, deliveries, warnings, signings.held_back)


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
