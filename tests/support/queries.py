"""Random XPath 1.0 queries over the names and values of a document."""

from itertools import islice

from lxml import etree

AXES = (
    "ancestor ancestor-or-self child descendant descendant-or-self following following-sibling parent preceding "
    "preceding-sibling self"
).split()
# On a larger document, forms that take libxml2 quadratic time or worse are kept to few context nodes.
SMALL = 100


def random_query(rng, tree):
    """A query and its namespaces. About half are narrow lookups, most of which find something."""
    return QueryMaker(rng, tree).query()


class QueryMaker:
    """Make one and call `query` many times to read a large document only once."""

    def __init__(self, rng, tree):
        self.rng = rng
        root = tree.getroot() if hasattr(tree, "getroot") else tree
        self.elements = list(islice(root.iter(etree.Element), 20_000))
        self.small = len(self.elements) <= SMALL
        self.prefixes = {}

    def query(self):
        self.prefixes = {}
        nodes = self.nodes(2) if self.small and self.chance(0.5) else self.lookup()
        text = self.pick(
            (10, lambda: nodes),
            (2, lambda: f"count({nodes})"),
            (1, lambda: f"{self.rng.choice(['string', 'name', 'boolean', 'sum', 'normalize-space'])}({nodes})"),
            (1, lambda: f"({nodes})[{self.position()}]"),
            (1, lambda: f"{nodes} | {self.lookup()}"),
            (2 * self.small, lambda: self.value(2)),
        )
        return text, {prefix: uri for uri, prefix in self.prefixes.items()}

    def chance(self, probability):
        return self.rng.random() < probability

    def pick(self, *weighted):
        weights, makers = zip(*weighted, strict=True)
        return self.rng.choices(makers, weights)[0]()

    def element(self):
        return self.rng.choice(self.elements)

    def name(self, expanded):
        name = etree.QName(expanded)
        if name.namespace == "http://www.w3.org/XML/1998/namespace":
            return f"xml:{name.localname}"
        if name.namespace:
            return self.prefixes.setdefault(name.namespace, f"n{len(self.prefixes)}") + ":" + name.localname
        return name.localname

    def name_test(self, expanded):
        name = self.name(expanded)
        wildcard = name.rpartition(":")[0] + ":*" if ":" in name else "*"
        return self.rng.choices([name, "*", wildcard, "absent"], [40, 6, 2, 1])[0]

    def literal(self, value):
        if self.chance(0.08) or len(value) > 200 or ("'" in value and '"' in value):
            value = self.rng.choice(["", "absent"])
        return f'"{value}"' if "'" in value else f"'{value}'"

    def attribute(self, element):
        return self.rng.choice(element.items() or self.element().items() or [("absent", "")])

    def equality(self, element):
        """A test that `element` is likely to pass."""
        name, value = self.attribute(element)
        child = self.rng.choice(list(islice(element.iterchildren(etree.Element), 20)) or [element])
        child_name, child_value = self.attribute(child)
        path, value = self.pick(
            (8 if element.attrib else 1, lambda: (f"@{self.name(name)}", value)),
            (3 if len(element) else 0, lambda: (self.name(child.tag), child.xpath("string()"))),
            (1 if len(element) else 4, lambda: (".", element.xpath("string()"))),
            (1, lambda: ("text()", element.text or "")),
            (1, lambda: (f"{self.name(child.tag)}/text()", child.text or "")),
            (1, lambda: (f"{self.name(child.tag)}/@{self.name(child_name)}", child_value)),
        )
        sides = [path, self.literal(value)]
        return " = ".join(sides[::-1] if self.chance(0.2) else sides)

    def witness(self, element):
        """A relative path to a leaf or an attribute beneath `element`, and the value there."""
        steps = []
        while (children := list(islice(element.iterchildren(etree.Element), 20))) and self.chance(0.75):
            element = self.rng.choice(children)
            steps.append(self.name(element.tag) if self.chance(0.93) else "*")
        if len(steps) > 1 and self.chance(0.2):
            steps = [".", "", steps[-1]]
        if element.attrib and self.chance(0.9 if len(element) else 0.4):
            name, value = self.attribute(element)
            return "/".join([*steps, f"@{self.name(name)}"]), value
        return "/".join(steps + ["text()"] * self.chance(0.1)) or ".", element.xpath("string()")

    def comparison(self, element, version):
        """A test on a path, a range or a prefix, which `element` is likely to pass."""
        path, value = self.witness(element)
        text, order = self.literal(value), ["<", "<=", ">", ">="]
        number = value.strip() if value.strip().isdigit() and value.isascii() else self.rng.choice(["1", "2.5", "-1"])
        bound = text if version == "3.1" and self.chance(0.7) else number
        above, _, last = path.rpartition("/")
        return self.pick(
            (5, lambda: f"{path} = {text}"),
            (1, lambda: path),
            (bool(above.strip("./")), lambda: f"{above}[{last} = {text}]"),
            (3, lambda: f"{path} {self.rng.choice([*order, '='])} {bound}"),
            (1, lambda: f"{bound} {self.rng.choice(order)} {path}"),
            (2, lambda: f"{path} >= {bound} and {path} {self.rng.choice(order)} {self.rng.choice([bound, '9'])}"),
            (2, lambda: f"starts-with({path}, {self.literal(value[: self.rng.randint(1, 2)])})"),
            (2 * (version == "3.1"), lambda: f"{path} {self.rng.choice(['eq', 'eq', 'lt', 'ge'])} {text}"),
        )

    def narrow_query(self, version="1.0"):
        """A query of a kind that a narrow plan has an anchor for, and its namespaces."""
        self.prefixes, element, one_of = {}, self.element(), self.rng.choice
        names = [self.name(node.tag) for node in (*reversed(list(element.iterancestors())), element)]
        path = one_of(["/" + "/".join(names), f"//{names[-1]}", "//" + "/".join(names[-2:]), "//*", "/*/*"])

        def test():
            wrappers = [
                "not({})",
                "boolean({})",
                *["exists({})", "empty({})", "head({})", "({}) ! ."] * (version == "3.1"),
            ]
            return (one_of(wrappers) if self.chance(0.12) else "{}").replace("{}", self.comparison(element, version))

        def ends():
            first = ["1", "2", "position() <= 2", "3 > position()", "position() > 1 and position() < 4"]
            return one_of([*first, "last()", "last()", "last() - 1", "position() > last() - 2"])

        nodes = self.pick(
            (2, lambda: path),
            (6, lambda: f"{path}[{test()}]"),
            (2, lambda: f"{path}[{test()}][{test()}]"),
            (1, lambda: f"{path}[({test()} or {test()}) and {test()}]"),
            (1, lambda: f"{path}[{test()}]/{one_of(['*', './/*'])}[{self.comparison(self.element(), version)}]"),
            (3, lambda: f"{path}[{ends()}]"),
            (3, lambda: f"({path})[{ends()}]"),
            (1, lambda: f"{path}[{ends()}][{test()}]"),
            (1, lambda: f"{path}[{test()}][{ends()}]"),
        )
        in_31 = ["for $n in {} return $n/@*", "{} ! name()", "head({})", "subsequence({}, 2, 1)", "exists({})"]
        form = self.pick(
            (4, lambda: "{}"),
            (4, lambda: "count({})"),
            (3, lambda: one_of(["{}/@*", "{}/*", "name({})", "{}/..", "count({}/@k)", "{} | //*/@*"])),
            (3 * (version == "3.1"), lambda: one_of([*in_31, "string-join({}/*, ',')", "[count({}), 1]"])),
        )
        return form.replace("{}", nodes), {prefix: uri for uri, prefix in self.prefixes.items()}

    def lookup(self):
        """A path to a real element, with tests that it and its ancestors are likely to pass."""
        element = self.element()
        lineage = [*reversed(list(element.iterancestors())), element]
        path, skipped = "", False
        for node in lineage:
            if node is not element and (self.chance(0.6) or (not self.small and "//" in path)):
                skipped = True
                continue
            path += ("//" if skipped else "/") + (self.name_test(node.tag) if self.small else self.name(node.tag))
            skipped = False
            if self.chance(0.75 if node is element else 0.15):
                path += self.lookup_predicates(node)
        if not self.chance(0.5):
            return path
        if self.small:
            return f"{path}/{self.steps(1)}"
        return self.rng.choice([f"{path}/*", f"{path}/@*", f"{path}/text()", f"({path})[1]/{self.step(0)}"])

    def lookup_predicates(self, element):
        test = self.equality(element)
        other = self.predicate(1) if self.small else self.rng.choice(["*", "@*", "not(text())", "position() < 3"])
        return self.pick(
            (10, lambda: f"[{test}]"),
            (2, lambda: f"[{test} or {self.equality(self.element())}]"),
            (2, lambda: f"[{test} and ({other})]"),
            (1, lambda: f"[{test} or {other}]"),
            (1, lambda: f"[{test}][{other}]"),
            (1, lambda: f"[{other}][{test}]"),
            (1, lambda: f"[{self.position()}][{test}]"),
            (1, lambda: f"[{test}][{self.position()}]"),
            (1, lambda: f"[{other}][{self.position()}][{test}]"),
        )

    def position(self):
        return self.rng.choice(["1", "1", "2", "last()", "last() - 1", "position() > 1", "position() mod 2 = 1"])

    def nodes(self, depth):
        return self.pick(
            (4, lambda: self.steps(depth)),
            (4, lambda: "//" + self.steps(depth)),
            (1, lambda: "/" + self.steps(depth)),
            (0.1, lambda: "(/)"),
            (2 * bool(depth), self.lookup if depth > 1 else lambda: self.step(0)),
            (bool(depth), lambda: f"({self.nodes(depth - 1)} | {self.nodes(depth - 1)})"),
            (bool(depth), lambda: f"({self.nodes(depth - 1)})[{self.predicate(depth - 1)}]"),
            (bool(depth), lambda: f"({self.nodes(depth - 1)})/{self.steps(depth - 1)}"),
            (0.1 * bool(depth), lambda: f"id(substring({self.literal(self.attribute(self.element())[1])}, 1, 0))"),
        )

    def steps(self, depth):
        path = self.step(depth)
        for _ in range(self.rng.choice([0, 0, 0, 1, 1, 2])):
            path += self.rng.choice(["/", "/", "/", "//"]) + self.step(depth)
        return path

    def step(self, depth):
        if self.chance(0.12):
            return self.rng.choice([".", "..", ".."])
        kinds = ["node()", "node()", "text()", "text()", "comment()", "processing-instruction()"]
        test = self.rng.choice(kinds) if self.chance(0.15) else self.name_test(self.element().tag)
        step = self.pick(
            (5, lambda: test),
            (5, lambda: f"{self.rng.choice(AXES)}::{test}"),
            (2, lambda: "@" + self.name_test(self.attribute(self.element())[0])),
        )
        while depth and self.chance(0.3):
            step += f"[{self.predicate(depth - 1)}]"
        return step

    def predicate(self, depth):
        return self.pick(
            (3, self.position),
            (4, lambda: self.equality(self.element())),
            (3, lambda: self.nodes(depth)),
            (3, lambda: self.value(depth)),
            (1, lambda: f"not({self.nodes(depth)})"),
            (depth, lambda: self.rng.choice([" and ", " or "]).join(self.predicate(depth - 1) for _ in range(2))),
        )

    def value(self, depth):
        def operand():
            return f"({self.value(depth - 1)})" if depth and self.chance(0.3) else self.nodes(max(depth - 1, 0))

        def constant():
            return self.pick(
                (2, lambda: self.literal(self.attribute(self.element())[1])),
                (2, lambda: self.literal(self.element().text or "")),
                (1, lambda: str(self.rng.randrange(4))),
            )

        one_of = self.rng.choice
        comparison = one_of(["=", "=", "=", "!=", "<", ">="])
        return self.pick(
            (4, lambda: f"{operand()} {comparison} {constant()}"),
            (1, lambda: f"{operand()} {comparison} {operand()}"),
            (2, lambda: f"count({self.nodes(max(depth - 1, 0))}){one_of(['', ' > 1', ' = 1'])}"),
            (1, lambda: f"{operand()} {one_of(['+', '-', '*', 'div', 'mod'])} {one_of([operand, constant])()}"),
            (1, lambda: f"{one_of(['contains', 'starts-with', 'concat'])}({operand()}, {constant()})"),
            (1, lambda: f"{one_of(['string', 'normalize-space', 'number'])}() {comparison} {constant()}"),
            (1, lambda: f"{one_of(['name', 'local-name'])}() = '{etree.QName(self.element()).localname}'"),
            (1, lambda: f"string-length({one_of([operand, str])()}) > 1"),
            (0.3, lambda: f"-{operand()}"),
            (0.3, lambda: "lang('en')"),
            (0.1, lambda: "count(namespace::*) > 1"),
        )
