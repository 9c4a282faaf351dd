"""The owner's command that writes the browser reader."""

from pathlib import Path

import click

from .options import example
from .owner import OwnerHome
from .terminal import say


@click.command(
    epilog=example("owner reader --site-url https://cdn.example --service-url https://owner.example --out reader")
)
@click.option("--site-url", metavar="URL", required=True, help="Where browsers find the site.")
@click.option(
    "--service-url", metavar="URL", help="Where they find `owner serve`, to enrol. Without it, all are anonymous."
)
@click.option("--out", metavar="FOLDER", required=True, type=click.Path(path_type=Path), help="Where to write it.")
@click.pass_obj
def reader(home: OwnerHome, site_url: str, service_url: str | None, out: Path) -> None:
    """Write a web page that reads and verifies a site.

    FOLDER/index.html has the owner's key pinned in it. It opens a document at #doc=ID, and enrols at #code=CODE.
    FOLDER/proofpress.mjs is the same verifier as a module, for Node or for a page of your own.
    """
    with home.open() as owner:
        page = owner.write_reader(out, site_url=site_url, service_url=service_url)
    say(f"Wrote {page} and {page.with_name('proofpress.mjs')}")
    say("Serve them over HTTPS from an address of your own, not from the site's host")
    say("The site's host must send the header Access-Control-Allow-Origin: *")
