"""`python -m lqoid`, the same as the `lqoid` command."""

import sys

from lqoid.cli import main

if __name__ == "__main__":
    sys.exit(main())
