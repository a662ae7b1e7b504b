"""`python -m cvxgame`."""

import sys

from cvxgame._cli.main import main

if __name__ == "__main__":
    sys.exit(main())
