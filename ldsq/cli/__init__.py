"""The command line: finds the subcommand, runs it, and turns faults into messages."""

from __future__ import annotations

import argparse
import gc
import os
import sys
from collections.abc import Sequence
from importlib import import_module
from types import ModuleType

from ldsq.errors import LdsqError, closest, printable
from ldsq.version import VERSION

COMMANDS = {
    "init": "write a commented problem file for a data set",
    "check": "report errors, warnings, sizes and which methods apply",
    "solve": "solve a problem and print a summary",
    "explain": "print the mathematics as understood, and each method's route",
    "predict": "assign new trajectories from a saved result",
    "report": "write a result or a sweep as one HTML page",
    "sweep": "run a grid of variants and baselines over seeded trials",
    "export": "write the model as a solver file",
    "import": "check an outside solver's solution and make a result of it",
    "simulate": "write simulated trajectories",
    "solvers": "show which solvers are installed and licensed",
    "fmt": "put problem files into the one style",
    "lsp": "run the language server on standard input and output",
}
_MODULES = {"import": "import_solution"}


def main(argv: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        status = _dispatch(list(sys.argv[1:] if argv is None else argv), is_program=argv is None)
        sys.stdout.flush()
        return status
    except LdsqError as error:
        return _fail(error)
    except KeyboardInterrupt:
        print("ldsq: interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:
        # The reader, such as `head`, has gone; Python would complain again when it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except MemoryError:
        return _fail(
            LdsqError("out of memory", "use fewer or shorter trajectories, or a smaller n")
        )
    except OSError as error:
        return _fail(
            LdsqError(": ".join(map(str, filter(None, (error.filename, error.strerror or error)))))
        )
    except Exception as error:
        if os.environ.get("LDSQ_DEBUG"):
            raise
        print(
            f"ldsq: internal error: {type(error).__name__}: {printable(str(error))}",
            file=sys.stderr,
        )
        print("  hint: this is a bug in ldsq; set LDSQ_DEBUG=1 to see where", file=sys.stderr)
        return 1


def _fail(error: LdsqError) -> int:
    print(error, file=sys.stderr)
    return error.exit_status


def _import_for_good(module: str) -> ModuleType:
    """Modules last as long as the program: the collector need not search them, even at exit."""
    gc.disable()
    try:
        return import_module(module)
    finally:
        gc.freeze()
        gc.enable()


def _dispatch(words: list[str], *, is_program: bool) -> int:
    if not words or words[0] in ("-h", "--help", "help"):
        print(_overview(), file=sys.stdout if words else sys.stderr)
        return 0 if words else 2
    if words[0] == "--version":
        print(f"ldsq {VERSION}")
        return 0
    name = words[0]
    if name not in COMMANDS:
        near = f"solve {name}" if name.endswith(".ldsq") else closest(name, COMMANDS)
        hint = f"did you mean `ldsq {near}`?" if near else "`ldsq --help` lists the commands"
        raise LdsqError(f"unknown command `{name}`", hint)
    if "" in words:
        # Read as a path it would be the working directory, and as an option it would be ignored.
        raise LdsqError("an argument is empty", "is a variable of the shell not set?")
    module = f"ldsq.cli.commands.{_MODULES.get(name, name)}"
    command = _import_for_good(module) if is_program else import_module(module)
    # An abbreviation that works today would break when a later flag shares its prefix.
    parser = argparse.ArgumentParser(f"ldsq {name}", description=COMMANDS[name], allow_abbrev=False)
    command.configure(parser)
    try:
        arguments = parser.parse_intermixed_args(words[1:])
    except SystemExit as stop:
        return int(stop.code or 0)
    return int(command.run(arguments))


def _overview() -> str:
    lines = [f"  {name:<9} {summary}" for name, summary in COMMANDS.items()]
    return "\n".join(
        [
            "usage: ldsq COMMAND [options]",
            "",
            "Cluster time series by the linear dynamical systems behind them.",
            "",
            *lines,
            "",
            "To start: ldsq init my.csv -k 3 -o my.ldsq && ldsq solve my.ldsq",
            "`ldsq COMMAND --help` gives a command's options.",
        ]
    )
