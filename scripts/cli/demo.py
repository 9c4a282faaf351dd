"""`proofpress demo`."""

import click

from .options import example
from .terminal import print_result


@click.command(epilog=example("demo"))
def demo() -> None:
    """See a lying publisher caught, and a site that its host cannot read.

    It runs in a temporary folder, on loopback, and leaves nothing behind.
    """
    from ..demo.story import tell

    tell(print_result)
