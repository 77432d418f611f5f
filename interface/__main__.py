"""Run the command line as `python -m airkrige`."""

import sys

from airkrige.cli import main

if __name__ == "__main__":
    sys.exit(main())
