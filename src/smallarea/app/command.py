"""`smallarea app`."""

from importlib import import_module

import click

from smallarea.base.extras import require
from smallarea.cli.messages import speaking


@click.command()
@click.option("--port", type=click.IntRange(0, 65535), default=0, help="The port (any free one).")
@click.option("--browser/--no-browser", default=True, help="Whether to open the page.")
@click.option(
    "--upload-limit",
    type=click.IntRange(min=1),
    default=500,
    show_default=True,
    metavar="MB",
    help="The largest file to take. A larger census is given by its path.",
)
def app(port: int, browser: bool, upload_limit: int) -> None:
    """Go from a survey file to a map in the browser. No record leaves this machine.

    The page is served to this machine alone, at an address with a random token. Ctrl+C ends it, and removes
    its copies of your files.

    \b
    Examples:
      smallarea app
      smallarea app --no-browser --port 8321
    """
    with speaking():
        require("flask", "The app")
        import_module("smallarea.app.server").serve(port, browser, upload_limit)
