"""The same as `snntorchlite evaluate`."""

import sys

from snntorchlite.commands.cli import main

if __name__ == "__main__":
    main(["evaluate", *sys.argv[1:]])
