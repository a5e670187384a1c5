"""`python -m runner`, the same program as `equisweep`."""

import os
import sys

if __name__ == "__main__":
    # Python puts the working directory first, where a user's problems.py would shadow our package.
    _home = os.path.dirname(os.path.dirname(os.path.abspath(__file__)))
    if sys.path[0] in ("", os.getcwd()) and not os.path.samefile(os.getcwd(), _home):
        del sys.path[0]

    from runner.cli import main

    sys.exit(main())
