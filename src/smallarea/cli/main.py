"""The `smallarea` command."""

import atexit
import gc
import io
import signal
import sys
import threading

import click

from smallarea import __version__
from smallarea.base.errors import did_you_mean
from smallarea.cli.commands import COMMANDS, load_command


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        name = cmd_name.replace("_", "-")
        if name in COMMANDS:
            return load_command(name)
        if ctx.resilient_parsing:
            return None
        raise click.UsageError(f"There is no command {cmd_name!r}.{did_you_mean(cmd_name, COMMANDS)}", ctx)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl([(name, line) for name, (_, line) in COMMANDS.items()])


@click.group(
    cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100}
)
@click.version_option(__version__, prog_name="smallarea")
def cli() -> None:
    """Small area estimation: from a survey and a census to estimates, maps and reports.

    \b
    Examples:
      smallarea demo
      smallarea estimate survey.dta --formula poor --area district --weights weight -o estimates.xlsx
      smallarea init analysis.toml && smallarea run analysis.toml

    `smallarea COMMAND --help` describes a command.
    """


def main() -> None:
    """The entry point of the script."""
    if threading.current_thread() is threading.main_thread():
        # Unwind, so that drafts of output files are removed. Under nohup a signal stays ignored.
        for number in (
            own for own in signal.Signals if own.name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")
        ):
            if signal.getsignal(number) != signal.SIG_IGN:
                signal.signal(number, lambda received, _: sys.exit(128 + received))
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    # The collector's passes over all that is imported would be a good part of a short command.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    # On Windows click would expand a quoted 'parts/*.csv' into arguments that no option takes.
    cli(prog_name="smallarea", windows_expand_args=False)
