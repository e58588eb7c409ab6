"""`python -m imhse` is the `imhse` command."""

import sys

from imhse.cli import main

if __name__ == "__main__":
    sys.exit(main())
