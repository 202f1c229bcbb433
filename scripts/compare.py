"""The same as `bess compare`."""

import sys

from bess_agents.cli import main

if __name__ == "__main__":
    main(["compare", *sys.argv[1:]])
