"""Cuts replies from pages. Whoever has the pages can do it, and nobody has to trust the result.

`builder.py` is the way in. It reads a `Snapshot`, has `pruning.py` choose what to show, and `rendering.py` write it.
"""
