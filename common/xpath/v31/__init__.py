"""XPath 3.1. A query in it asks for the whole view, so it needs no planner. Start with `compiler.py`.

- `scanner` and `grammar` read a query into `terms`, each of which evaluates itself.
- `items`, `nodes`, `atomics` and `times` are the values, and `sequence_types` and `operators` the rules between them.
- `library` has the functions. The few that are left to elementpath go through `library/borrowed.py`.
"""
