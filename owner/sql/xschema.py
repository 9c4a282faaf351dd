"""Steps 1 and 2 of Abd El-Aziz and Kannan's mapping: a DTD as an XSchema, with its content models simplified."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache
from typing import Literal

from lxml import etree

from ...common.xml.doctype import DECLARATION

_ATTRIBUTE = re.compile(r"(\S+) (?:NOTATION )?(\(.*?\)|\S+) ?(#[A-Z]+)? ?(.*)", re.DOTALL)
_TOKEN = re.compile(r"[(),|?*+]|[^ (),|?*+]+")
# Entities are not stored, so an attribute that names one is checked only as a name.
_STORED_TYPES = {"ENTITY": "NMTOKEN", "ENTITIES": "NMTOKENS"}


@dataclass(frozen=True)
class DeclaredAttribute:
    name: str
    type: str
    required: bool
    default: str | None


@dataclass(frozen=True)
class Child:
    """All that is left of a name in a content model, once it is simplified."""

    name: str
    rank: int  # children stand in the order of their ranks, and those of one rank in any order
    collection: bool  # it can repeat, or the DTD does not fix its place
    required: bool = False
    choice: int | None = None  # the same for children that exclude each other


@dataclass(frozen=True)
class ElementType:
    name: str
    content: Literal["elements", "text", "mixed"]  # an EMPTY element has "elements", and no children
    children: tuple[Child, ...]
    attributes: tuple[DeclaredAttribute, ...]

    @property
    def id_attribute(self) -> str | None:
        return next((attribute.name for attribute in self.attributes if attribute.type == "ID"), None)


@dataclass(frozen=True)
class XSchema:
    elements: dict[str, ElementType]
    dtd: str  # the declarations that matter, which `parse_xschema` reads back to an equal XSchema


@dataclass
class _Particle:
    """A name or a bracketed group."""

    name: str | None = None
    parts: list["_Particle"] = field(default_factory=list)
    is_choice: bool = False
    occurs: str = ""


def parse_xschema(declarations: str) -> XSchema:
    """The XSchema of a DTD, from the text that `read_dtd` gives."""
    models: dict[str, str] = {}
    attribute_lists: dict[str, list[str]] = {}
    for found in DECLARATION.finditer(declarations):
        if found["kind"] == "ELEMENT":
            models.setdefault(found["name"], found["rest"])
        elif found["kind"] == "ATTLIST":
            attribute_lists.setdefault(found["name"], []).append(found["rest"])

    @cache  # through a parameter entity, hundreds of elements may have one model
    def children_of(model: str) -> tuple[Child, ...]:
        particle = _parse_model(f"(#PCDATA | {' | '.join(models)})*" if model == "ANY" else model)
        return tuple(child for child in _simplify(particle) if child.name in models)

    elements, lines = {}, []
    for name, model in models.items():
        attributes = [_attribute(text) for text in attribute_lists.get(name, [])]
        lines += [f"<!ELEMENT {name} {model}>", *(f"<!ATTLIST {name} {text}>" for _, text in attributes)]
        children = children_of(model)
        has_text = model == "ANY" or "#PCDATA" in model
        elements[name] = ElementType(
            name,
            "elements" if not has_text else "mixed" if children else "text",
            children,
            tuple(attribute for attribute, _ in attributes),
        )
    return XSchema(elements, "\n".join(lines))


def declared_prefix(attribute: str) -> str | None:
    """The prefix that this attribute binds ("" for the default namespace), or None for an ordinary attribute."""
    return attribute[len("xmlns:") :] if attribute.partition(":")[0] == "xmlns" else None


def _attribute(text: str) -> tuple[DeclaredAttribute, str]:
    found = _ATTRIBUTE.fullmatch(text)
    assert found is not None
    name, kind, presence, literal = found.groups("")
    kind = _STORED_TYPES.get(kind, kind)
    # Reading drops a namespace declaration that repeats an ancestor's, so none can be insisted on.
    if presence == "#REQUIRED" and declared_prefix(name) is not None:
        presence = "#IMPLIED"
    default = etree.fromstring(f"<a b={literal}/>").get("b") if literal else None
    stored = " ".join(filter(None, (name, kind, presence, literal)))
    return DeclaredAttribute(name, kind, presence == "#REQUIRED", default), stored


def _parse_model(model: str) -> _Particle:
    open_groups = [_Particle()]
    for token in _TOKEN.findall("" if model == "EMPTY" else model):
        group = open_groups[-1]
        if token == "(":
            group.parts.append(_Particle())
            open_groups.append(group.parts[-1])
        elif token == ")":
            open_groups.pop()
        elif token in (",", "|"):
            group.is_choice = token == "|"
        elif token in ("?", "*", "+"):
            group.parts[-1].occurs = token
        else:
            group.parts.append(_Particle(token))
    return open_groups[0]


@dataclass(frozen=True)
class _NameInModel:
    name: str
    required: bool
    loop: _Particle | None  # the outermost repetition around it
    choice: _Particle | None  # the choice in which it is an alternative by itself


def _leaves(
    particle: _Particle, required: bool, loop: _Particle | None, choice: _Particle | None
) -> Iterator[_NameInModel]:
    required = required and particle.occurs in ("", "+")
    loop = loop or (particle if particle.occurs in ("*", "+") else None)
    if particle.name is not None:
        yield _NameInModel(particle.name, required, loop, choice)
    for part in particle.parts:
        yield from _leaves(part, required and not particle.is_choice, loop, particle if particle.is_choice else None)


def _simplify(model: _Particle) -> list[Child]:
    """Flatten a content model as the paper does, but remember what that would lose: order and alternatives."""
    leaves = list(_leaves(model, True, None, None))
    last_of_name = {leaf.name: index for index, leaf in enumerate(leaves)}
    last_of_loop = {id(leaf.loop): index for index, leaf in enumerate(leaves) if leaf.loop}
    last_of_choice = {id(leaf.choice): index for index, leaf in enumerate(leaves) if leaf.choice}

    # A run of leaves shares a rank for as long as one of its names, or one of its loops, comes again.
    children: dict[str, Child] = {}
    start = end = -1
    for index, leaf in enumerate(leaves):
        if index > end:
            start = index
        end = max(end, last_of_name[leaf.name], last_of_loop.get(id(leaf.loop), index))
        if leaf.loop or end > start:
            children[leaf.name] = Child(leaf.name, start, collection=True)
        else:
            children[leaf.name] = Child(leaf.name, start, False, leaf.required, last_of_choice.get(id(leaf.choice)))
    return list(children.values())
