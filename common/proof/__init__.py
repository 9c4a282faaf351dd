"""What is hashed and signed, who sees a node, and what a plan calls for.

Owners, publishers and subjects share this code, so that they cannot disagree. It does no I/O. With `subject.verifier`
and `common.xpath` it is all that decides whether a reply is true. `docs/glossary.md` defines its words.
"""
