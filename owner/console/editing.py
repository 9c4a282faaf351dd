"""Editing the policy: a preview, then exactly that policy applied, then publishing."""

import secrets
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace

from ...common.web.gate import Refusal
from ...common.xml.reading import Source, read_bytes
from ..core import Core
from ..operations.policies import check_policy, set_policy
from ..operations.publishing import publish
from ..policy.compare import Difference
from ..policy.model import Expectation, PolicyBase
from ..policy.parse import parse_policy
from .forms import Form, Json

_ROWS = 20
_NAMES = 5
_NO_POLICY = b"<policy_base>\n</policy_base>"


@dataclass(frozen=True)
class _Preview:
    ticket: str
    source: Source
    revision: int  # of the policy with which it was compared
    differences: list[Difference]


class Editor:
    """Keeps the last preview. `apply` takes its ticket and no text, so nothing else can be applied."""

    def __init__(self, core: Core) -> None:
        self._core = core
        self._last: _Preview | None = None

    def policy(self, _form: Form) -> Json:
        with self._core.reading() as state:
            return {"text": bytes(state.row.policy or _NO_POLICY).decode(), "revision": state.row.policy_serial}

    def preview(self, form: Form) -> Json:
        revision = form.number("revision")
        old = self._base_at(revision)
        source = read_bytes(form.text("text").encode(), "the policy")
        report = check_policy(self._core, source)
        self._base_at(revision)  # it may have changed while it was being compared
        differences = sorted(report.differences, key=lambda each: (not each.gained, -len(each.subscribers)))
        self._last = preview = _Preview(secrets.token_urlsafe(16), source, revision, differences)
        return {
            "ticket": preview.ticket,
            "edits": list(_edits(old, parse_policy(source.tree, "the policy"))),
            "warnings": [*source.warnings, *report.summary],
            "failures": list(map(str, report.failures)),
            "held_back": report.held_back,
            "gaining": len({name for each in differences if each.gained for name in each.subscribers}),
            "losing": len({name for each in differences if each.lost for name in each.subscribers}),
        }

    def differences(self, form: Form) -> Json:
        found = [each for each in self._previewed(form).differences if form.matches(each.document, *each.subscribers)]
        return form.page(
            found,
            _ROWS,
            lambda each: {**vars(each), "subscribers": each.subscribers[:_NAMES], "count": len(each.subscribers)},
        )

    def apply(self, form: Form) -> Json:
        preview = self._previewed(form)
        set_policy(self._core, preview.source, if_revision=preview.revision)
        return {"revision": preview.revision + 1}

    def publish(self, _form: Form) -> Json:
        """The new checkpoint lives as long as the last one did."""
        with self._core.reading() as state:
            life = state.checkpoint_life
        publication = publish(self._core, valid_for=life)
        return {
            "checkpoint": publication.checkpoint,
            "signed": len(publication.signed),
            "delivered": sum(each.error is None for each in publication.deliveries),
            "failures": [f"{each.url}: {each.error}" for each in publication.deliveries if each.error],
            "warnings": publication.warnings,
            "complete": not (publication.failures or publication.held_back),
        }

    def _previewed(self, form: Form) -> _Preview:
        preview = self._last
        if preview is None or preview.ticket != form.text("ticket"):
            raise Refusal(409, "that is not the latest preview; preview again")
        return preview

    def _base_at(self, revision: int) -> PolicyBase:
        with self._core.reading() as state:
            if state.row.policy_serial != revision:
                raise Refusal(409, "the policy has changed since it was read")
            return state.numbered.base


def _edits(old: PolicyBase, new: PolicyBase) -> Iterator[str]:
    """What differs, in words. Gains and losses count only what is seen, and this also shows who may write or search."""
    before, after = ({rule.id: replace(rule, line=0) for rule in base.rules} for base in (old, new))
    yield from _changed("rule", before, after)
    yield from _changed("role", old.roles, new.roles)
    yield from _changed("variable", *({each.name: each for each in base.variables} for base in (old, new)))
    yield from _changed("expectation", *(_unplaced(base.expectations) for base in (old, new)))
    if old.accepted != new.accepted:
        yield "Changes which warnings are accepted"
    if [each for each in before if each in after] != [each for each in after if each in before]:
        yield "Changes the order of the rules"
    for setting in ("conflicts", "ancestors", "remove", "searchable"):
        if getattr(old, setting) != getattr(new, setting):
            yield f"Changes the setting {setting}"


def _unplaced(expectations: Iterable[Expectation]) -> dict[str, Expectation]:
    return {each.id: replace(each, selector=replace(each.selector, line=0)) for each in expectations}


def _changed(what: str, old: Mapping[str, object], new: Mapping[str, object]) -> Iterator[str]:
    for name in {**old, **new}:
        if old.get(name) != new.get(name):
            yield f"{'Adds' if name not in old else 'Removes' if name not in new else 'Changes'} {what} {name}"
