"""The errors that the XPath 3.1 standards define."""


class XPathError(Exception):
    """The cause in words, and the code under which the W3C's text describes it."""

    def __init__(self, code: str, cause: str) -> None:
        super().__init__(f"{cause} ({code})")
