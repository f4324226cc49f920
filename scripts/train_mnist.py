"""The same as `snntorchlite train`."""

import sys

from snntorchlite.commands.cli import main

if __name__ == "__main__":
    main(["train", *sys.argv[1:]])
