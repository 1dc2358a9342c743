"""The command line."""

from simgrid.cli.app import main

__all__ = ["main"]
