"""The ``softsensor`` command: arguments in, one library call, output out.

Commands import the library inside their bodies, so that ``--help`` answers at once.
"""

from softsensor.cli.app import main

__all__ = ["main"]
