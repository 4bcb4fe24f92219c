"""The `bbseg` command. Nothing heavy is imported until a command runs."""

import io
import os
import sys
from collections.abc import Callable, Sequence

from cyclopts import App

import bbseg
from bbseg.cli import edit, evaluate, export, info, report, restore, segment, verify, view
from bbseg.errors import BbsegError
from bbseg.workers.interrupts import interruptible
from bbseg.workers.launch import collect_seldom
from bbseg.workers.tasks import known_causes

app = App(
    name="bbseg",
    help="Segment individual neurons in 3-D multichannel (Brainbow) microscope stacks.",
    version=bbseg.__version__,
    help_format="markdown",
    result_action="return_value",
    suppress_keyboard_interrupt=False,
)
COMMANDS: tuple[Callable[..., None], ...] = (
    segment.segment,
    evaluate.demo,
    info.info,
    report.report,
    view.view,
    edit.edit,
    restore.restore,
    export.export,
    verify.verify,
    evaluate.evaluate,
)
for position, command in enumerate(COMMANDS):
    app.command(command, sort_key=position)
# Imported only when it is run, since it needs pydantic to know its flags.
app.command(
    "bbseg.cli.simulate:simulate",
    name="simulate",
    help="Make a Brainbow stack whose neurons are known.",
    sort_key=len(COMMANDS) - 1.5,
)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run one command. Exits with 1 on a problem the user can mend, and 130 if interrupted."""
    collect_seldom()
    if isinstance(sys.stdout, io.TextIOWrapper):  # a pipe's code page may lack µ
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with interruptible(), known_causes():
            app(arguments)
    except BbsegError as error:
        print(f"bbseg: {error}", file=sys.stderr)
        sys.exit(1)
    except KeyboardInterrupt:
        print("bbseg: interrupted.", file=sys.stderr)
        sys.exit(130)
    except BrokenPipeError:  # as in `bbseg info ... | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
