"""Reads a site. The subject fetches the blobs that a plan touches, and cuts from them the reply that a publisher would.

That reply goes to the verifier like any other, so nothing here is trusted for the answer. `kinds.py` tells a site from
a publisher, `reader.py` does the fetching, and `snapshot.py` opens the blobs.
"""
