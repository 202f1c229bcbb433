"""The same as `bess bench`."""

import sys

from bess_agents.cli import main

if __name__ == "__main__":
    main(["bench", *sys.argv[1:]])
