"""The `dragfree` command: its subcommands, and the exit status of whatever they raise."""

import atexit
import contextlib
import functools
import gc
import os
import sys
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Annotated, TextIO

import typer

from cosim.cli.commands import COMMANDS
from orbit.errors import DataWarning, InputError, RunError

_INTERRUPTED = 130


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"dragfree {version('dragfree')}")
        raise typer.Exit


def _dragfree(
    version: Annotated[
        bool,
        typer.Option("--version", help="Show the version.", is_eager=True, callback=_print_version),
    ] = False,
) -> None:
    """Simulate drag-free satellites as FMUs and judge them against their requirements.

    Start with: dragfree run nggm-inline

    Exit status: 0 all passed, 1 failed or undecided, 2 bad input, 3 the run broke.
    """


def application(only: str | None = None) -> typer.Typer:
    """Gather the subcommands; if `only` names one, just that one, which starts sooner."""
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_dragfree)
    for name, command in COMMANDS.items():
        if only == name or only not in COMMANDS:
            app.command(name)(_exiting(command))
    return app


def _exiting(command: Callable[..., int | None]) -> Callable[..., None]:
    """Exit with a command's status, and print an interruption's message, which Typer would drop."""

    @functools.wraps(command)
    def wrapped(**options: object) -> None:
        try:
            raise typer.Exit(command(**options) or 0)
        except KeyboardInterrupt as interruption:
            if interruption.args:
                print(interruption, file=sys.stderr)
            raise typer.Exit(_INTERRUPTED) from None

    return wrapped


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command line and return its exit status."""
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    # The matrices here are tiny; idle BLAS threads would only spin and slow the start.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings(), _rare_collections():
        warnings.simplefilter("always", DataWarning)
        _show_data_warnings_plainly()
        try:
            if arguments == ["list"]:  # Typer would load pydantic, which doubles the time.
                COMMANDS["list"]()
            else:
                application(arguments[0] if arguments else None)(arguments, prog_name="dragfree")
        except SystemExit as stop:
            return int(stop.code or 0)
        except InputError as error:
            print(error, file=sys.stderr)
            return 2
        except (RunError, OSError) as error:
            print(error, file=sys.stderr)
            return 3
        except KeyboardInterrupt:
            return _INTERRUPTED
        except Exception:
            # Python's own status for a crash is 1, which here means a failed requirement.
            traceback.print_exc()
            print("This is a fault in dragfree, not in your input.", file=sys.stderr)
            return 3
    return 0


@contextlib.contextmanager
def _rare_collections() -> Iterator[None]:
    """Collect garbage rarely: scanning the imports would take a tenth of a short command's time."""
    usual = gc.get_threshold()
    gc.set_threshold(200_000, *usual[1:])
    atexit.unregister(gc.freeze)
    atexit.register(gc.freeze)
    try:
        yield
    finally:
        # Age every object, or the usual threshold would start a full collection at once.
        gc.freeze()
        gc.unfreeze()
        gc.set_threshold(*usual)


def _show_data_warnings_plainly() -> None:
    show_other = warnings.showwarning
    shown: set[str] = set()

    def show(
        message: Warning | str,
        category: type[Warning],
        filename: str,
        lineno: int,
        file: TextIO | None = None,
        line: str | None = None,
    ) -> None:
        if not issubclass(category, DataWarning):
            show_other(message, category, filename, lineno, file, line)
        elif str(message) not in shown:
            shown.add(str(message))
            print(f"Warning: {message}", file=sys.stderr)

    warnings.showwarning = show
