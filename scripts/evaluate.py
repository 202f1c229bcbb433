"""The same as `bess evaluate`."""

import sys

from bess_agents.cli import main

if __name__ == "__main__":
    main(["evaluate", *sys.argv[1:]])
