"""The files of a site, which an owner writes and a subject reads. `docs/site-format.md` specifies them.

A site is a tree of hashes. The owner signs the top one, and whoever holds a reference can check and open exactly what
lies beneath it. `blobs.py` has the files, `boxes.py` the way in for each subject, and `layout.py` what stands where.
"""
