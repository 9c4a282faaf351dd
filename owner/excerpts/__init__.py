"""Makes a subject's write on an *excerpt* of a large document, so that it costs what it changes.

An excerpt is a small document: the subtrees that the write may touch, and the elements above them. The code that
applies, checks and signs a whole document runs on it as it is, and the new pages are spliced in among the old.

1. `targets` reads from the request where it may write.
2. `pieces` holds the published version in memory, in the shape of its pages.
3. `choosing` picks the pieces that the write needs, and `excerpt` makes the document of them.
4. `splicing` signs the excerpt as written, and `writes` stores it.

This path only ever says yes. Whatever it would refuse, or cannot be sure of, is decided on the whole document.
"""


class NotLocalError(Exception):
    """The write needs the whole document. The message is for tests and debugging, and never reaches a subject."""
