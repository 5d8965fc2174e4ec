"""The `dragfree` command: it calls a subcommand, and gives the exit status of what that raises."""

import argparse
import atexit
import contextlib
import gc
import os
import sys
import traceback
import warnings
from collections.abc import Iterator, Sequence

from cosim.cli.commands import COMMANDS, call, read_options
from cosim.cli.options import unknown_word
from orbit.errors import DataWarning, InputError, RunError

_ABOUT = """Simulate drag-free satellites as FMUs and judge them against their requirements.

Start with: dragfree run nggm-inline

Exit status: 0 all passed, 1 failed or undecided, 2 bad input, 3 the run broke."""


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command line and return its exit status."""
    words = list(sys.argv[1:] if arguments is None else arguments)
    # The matrices here are tiny; idle BLAS threads would only spin and slow the start.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        with _plain_data_warnings(), _rare_collections():
            if not words or (name := words[0]) not in COMMANDS:
                return _overview(words[:1])
            return call(name, read_options(name, words[1:]))
    except SystemExit as stop:
        return int(stop.code or 0)
    except (InputError, RunError, OSError) as error:
        print(error, file=sys.stderr)
        return 2 if isinstance(error, InputError) else 3
    except KeyboardInterrupt as interruption:
        print(interruption, file=sys.stderr)
        return 130
    except Exception:
        # Python's own status for a crash is 1, which here means a failed requirement.
        traceback.print_exc()
        print("This is a fault in dragfree, not in your input.", file=sys.stderr)
        return 3


def _overview(words: list[str]) -> int:
    """Answer `--help` and `--version`, and refuse any other first word, or none."""
    from importlib.metadata import version

    if words and not words[0].startswith("-"):
        raise unknown_word("dragfree", "command", words[0], COMMANDS)
    style = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser("dragfree", description=_ABOUT, formatter_class=style)
    parser.add_argument("--version", action="version", version=f"dragfree {version('dragfree')}")
    listed = parser.add_subparsers(title="commands", metavar="COMMAND")
    for name, command in COMMANDS.items():
        listed.add_parser(name, help=command.help.partition(". ")[0].removesuffix("."))
    parser.parse_args(words)
    parser.print_help(sys.stderr)
    return 2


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


@contextlib.contextmanager
def _plain_data_warnings() -> Iterator[None]:
    """Print each `DataWarning` once, without its place in the source."""
    show_other, shown = warnings.showwarning, set[str]()

    def show(message: Warning | str, category: type[Warning], *place: object) -> None:
        if not issubclass(category, DataWarning):
            show_other(message, category, *place)  # type: ignore[arg-type]
        elif str(message) not in shown:
            shown.add(str(message))
            print(f"Warning: {message}", file=sys.stderr)

    with warnings.catch_warnings(action="always", category=DataWarning):
        warnings.showwarning = show  # type: ignore[assignment]
        yield
