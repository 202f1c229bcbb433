"""The same as `bess train`."""

import sys

from bess_agents.cli import main

if __name__ == "__main__":
    main(["train", *sys.argv[1:]])
