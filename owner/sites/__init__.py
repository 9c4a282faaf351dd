"""Makes a site from what is published, and copies it to wherever it is hosted.

The owner's store holds one site, however many places it is written to. `building.py` brings it up to the newest
checkpoint: `audiences.py` says who reads which shelves, `editions.py` signs each view, and `directory.py` puts the
editions on shelves and the keys in boxes. All of them keep their pages in blobs, through `trees.py`. `courier.py` then
writes the new blobs to a folder or a bucket.
"""
