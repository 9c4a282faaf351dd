"""A subject's view, worked out slowly and straight from the policy language's definition. Imports no product code."""

import re
from fnmatch import fnmatchcase
from xml.sax.saxutils import escape

from lxml import etree

NEAREST_OF_ALL = float("inf")
WRITES = ["insert", "update", "delete"]
PRIVILEGE_WORDS = {"view": ["read"], "r": ["read"], "w": WRITES, "write": WRITES, "rw": ["read", *WRITES]}


def naive_view(source, policy, user, roles=(), credentials=(), document_id="doc.xml"):
    """The view as UTF-8, or None if the root element is hidden."""
    tree = parse(source)
    sights = naive_sights(tree, policy, user, roles, credentials, document_id)
    if tree.getroot() not in sights:
        return None
    return "".join(_write(node, sights, "") for node in _children(None, tree)).encode()


def naive_sights(tree, policy, user, roles=(), credentials=(), document_id="doc.xml"):
    """Each node in the view, with "read" or "position". Text and attributes are (lxml node, slot) pairs."""
    holds = naive_privileges(tree, policy, user, roles, credentials, document_id)
    sights = {}
    pending = _children(None, tree)
    while pending:
        node = pending.pop()
        held = [privilege for privilege in ("read", "position") if holds(node, privilege)]
        if held:
            sights[node] = held[0]
            pending += _children(node, tree)
    return sights if tree.getroot() in sights else {}


def naive_privileges(tree, policy, user, roles=(), credentials=(), document_id="doc.xml"):
    """A function that says whether the subject holds a privilege on a node."""
    base = parse(policy).getroot()
    rules = []
    for spec in base.iterfind("policy_spec"):
        variables = _variables(spec, user, credentials)
        if spec.get("sign", "+") == "+" and not all(variables.values()):
            continue
        if _is_for(spec, user, roles, credentials) and _is_on(spec, document_id, tree):
            words = spec.get("priv").lower().replace(",", " ").split()
            privileges = {privilege for word in words for privilege in PRIVILEGE_WORDS.get(word, [word])}
            selected = _selected(spec, tree, user, variables)
            above = {ancestor for node in selected for ancestor in _line(node)[:-1]}
            rules.append((spec, privileges, selected, above))

    def holds(node, privilege):
        votes = []
        line = _line(node)
        for spec, privileges, selected, above in rules:
            grant = spec.get("sign", "+") == "+"
            if privilege not in privileges:
                continue
            for depth, start in enumerate(line):
                if start in selected and _reaches(spec.get("prop", "cascade"), line[depth:]):
                    votes.append((depth, grant))
            if privilege == "read" and grant and base.get("ancestors", "named") == "named" and node in above:
                votes.append((NEAREST_OF_ALL, True))
        if base.get("conflicts") == "last":
            votes = votes[-1:]
        elif base.get("conflicts") == "nearest" and votes:
            nearest = max(depth for depth, _ in votes)
            votes = [vote for vote in votes if vote[0] == nearest]
        return bool(votes) and all(grant for _, grant in votes)

    return holds


def parse(data):
    parser = etree.XMLParser(huge_tree=True, attribute_defaults=True, resolve_entities="internal")
    return etree.fromstring(data, parser).getroottree()


def outline(xml):
    """All that two spellings of one view must agree on, for comparing with `==`. None stays None."""
    if xml is None:
        return None
    tree = parse(xml) if isinstance(xml, bytes) else xml
    lines = []
    for node in tree.xpath("//node()"):
        if isinstance(node, str):
            lines.append(("text", len(_line(_key(node))), str(node)))
        elif _is_element(node):
            attributes = [(_attribute_name(node, name), name, value) for name, value in node.items()]
            prefixes = sorted(item for item in node.nsmap.items() if item[0])
            lines.append((node.tag, len(_line(node)), node.prefix, prefixes, attributes))
        else:
            lines.append((getattr(node, "target", "<!--"), len(_line(node)), node.text or ""))
    return lines


def _is_for(spec, user, roles, credentials):
    held = set(roles)
    declared = spec.getparent().findall("role")
    for _ in declared:
        held |= {name for role in declared if role.get("name") in held for name in role.get("isa", "").split()}
    if spec.get("subject") not in {None, user, *held}:
        return False
    if spec.get("cred_expr") is None:
        return True
    for credential in map(_trimmed, credentials):
        test = f"boolean(/self::node()[boolean({spec.get('cred_expr')})])"
        if credential.xpath(test, namespaces=_prefixes(spec), USER=user):
            return True
    return False


def _trimmed(xml):
    credential = parse(xml)
    for element in credential.iter():
        element.text = element.text and element.text.strip(" \t\r\n")
        element.tail = element.tail and element.tail.strip(" \t\r\n")
    return credential


def _variables(spec, user, credentials):
    """Each variable of a rule as a node-set, with an element for each value. XPath's `=` then holds for any of them."""
    used = re.findall(r"\$([\w.-]+)", re.sub(r"'[^']*'|\"[^\"]*\"", "", spec.get("path")))
    variables = {}
    for declared in spec.getparent().iterfind("variable"):
        if (name := declared.get("name")) in used:
            values = etree.Element("values")
            for credential in map(_trimmed, credentials):
                select = declared.get("select", f"/attributes/{name}")
                for found in credential.xpath(select, namespaces=_prefixes(declared), USER=user):
                    if text := (found if isinstance(found, str) else found.xpath("string()")).strip(" \t\r\n"):
                        etree.SubElement(values, "value").text = text
            variables[name] = list(values)
    return variables


def _is_on(spec, document_id, tree):
    target = spec.get("target", "*")
    kinds = [None, etree.QName(tree.getroot()).namespace]
    if tree.docinfo.internalDTD is not None:
        kinds += [tree.docinfo.internalDTD.name, tree.docinfo.system_url]
    return (target == document_id or fnmatchcase(document_id, target)) and spec.get("doctype") in kinds


def _selected(spec, tree, user, variables):
    found = set()

    def keep(_, nodes, is_document):
        found.update(_key(node) for node in nodes if not isinstance(node, tuple))
        if is_document:
            found.add(None)
        return True

    for path in _split_at_and(spec.get("path")):
        tree.xpath(
            f"/self::node()[keep({path}, boolean(({path})[not(..)]))]",
            namespaces=_prefixes(spec),
            extensions={(None, "keep"): keep},
            USER=user,
            **variables,
        )
    return found


def _split_at_and(path):
    paths, depth = [""], 0
    for token in re.findall(r"""'[^']*'|"[^"]*"|\sand\s|.""", path, re.DOTALL):
        depth += (token in "[(") - (token in "])")
        if depth == 0 and token.strip() == "and":
            paths.append("")
        else:
            paths[-1] += token
    return paths


def _prefixes(spec):
    return {prefix: uri for prefix, uri in spec.nsmap.items() if prefix}


def _key(found):
    if not isinstance(found, str):
        return found
    if found.is_attribute:
        return (found.getparent(), "@" + found.attrname)
    return (found.getparent(), "tail" if found.is_tail else "text")


def _is_element(node):
    return isinstance(getattr(node, "tag", None), str)


def _line(node):
    """The nodes from the document node, None, down to `node`."""
    line = [node]
    while node is not None:
        holder, slot = node if isinstance(node, tuple) else (node, "self")
        node = holder.getparent() if slot in ("self", "tail") else holder
        line.append(node)
    return line[::-1]


def _reaches(prop, line):
    """Whether a rule that selected the first node of `line` reaches the last."""
    if prop == "cascade" or len(line) == 1:
        return True
    if prop == "node":
        return False
    return sum(map(_is_element, line)) <= (1 if prop == "local" else int(prop))


def _children(node, tree):
    if node is None:
        return tree.xpath("/node()")
    if not _is_element(node):
        return []
    return [_key(child) for child in node.xpath("@*") + node.xpath("node()")]


def _attribute_name(element, name):
    return element.xpath(f"name(@*[{element.keys().index(name) + 1}])") if name[0] == "{" else name


def _quoted(value):
    return '"' + escape(value, {'"': "&quot;", "\t": "&#9;", "\n": "&#10;", "\r": "&#13;"}) + '"'


def _write(node, sights, default_in_view):
    if node not in sights:
        return ""
    readable = sights[node] == "read"
    if isinstance(node, tuple):
        holder, slot = node
        if slot[0] == "@":
            value = holder.get(slot[1:]) if readable else "RESTRICTED"
            return f" {_attribute_name(holder, slot[1:])}={_quoted(value)}"
        return escape(getattr(holder, slot), {"\r": "&#13;"}) if readable else "RESTRICTED"
    if node.tag is etree.Comment:
        return f"<!--{node.text if readable else 'RESTRICTED'}-->"
    if node.tag is etree.PI:
        return f"<?{node.target} {node.text or ''}?>" if readable else "<?RESTRICTED?>"

    outer = {} if node.getparent() is None else node.getparent().nsmap
    default = node.nsmap.get(None, "")
    if not readable:
        name, default = "RESTRICTED", ""
    else:
        name = node.xpath("name()")
        if node.prefix and default == outer.get(None, ""):
            default = default_in_view
    start = name + "".join(
        f" xmlns:{prefix}={_quoted(uri)}" for prefix, uri in node.nsmap.items() if prefix and outer.get(prefix) != uri
    )
    if default != default_in_view:
        start += f" xmlns={_quoted(default)}"
    attributes = "".join(_write(_key(each), sights, default) for each in node.xpath("@*"))
    content = "".join(_write(_key(each), sights, default) for each in node.xpath("node()"))
    return f"<{start}{attributes}>{content}</{name}>"
