"""XPath: what a query needs of a view, and what it gives on it. Start with `query.py`.

An answer is true only if these modules are right:

- `syntax` reads XPath 1.0, `expressions` inspects it, and `binding` fixes what its names mean.
- `planner`, with `regions`, `conditions` and `needs`, chooses the anchors. `docs/planner.md` specifies it.
- `evaluation` runs XPath 1.0 on what was verified. `conformance`, with `ids`, corrects libxml2 for it.
- `v31` runs XPath 3.1, and its `planning` puts such a query to the planner.

`results` turns an answer into text. `wording` only words messages, and nothing in it can change an answer.
"""
