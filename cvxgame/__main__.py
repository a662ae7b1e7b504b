"""`python -m cvxgame`."""

import sys

from cvxgame.cli._main import main

if __name__ == "__main__":
    sys.exit(main())
