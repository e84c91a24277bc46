"""`ldsq lsp`."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from importlib.util import find_spec

from ldsq.errors import SolverUnavailableError


def configure(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--stdio", action="store_true", help="the one transport; some editors pass it"
    )


def run(arguments: Namespace) -> int:
    if find_spec("pygls") is None:
        hint = 'install the extra from the checkout: pip install ".[lsp]"'
        raise SolverUnavailableError("the language server needs pygls", hint)
    from ldsq.lsp.server import create_server

    create_server().start_io()
    return 0
