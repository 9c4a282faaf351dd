"""XPath 3.1. A query in it asks for the whole view, so it needs no planner. Start with `compiler.py`."""
