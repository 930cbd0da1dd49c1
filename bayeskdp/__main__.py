"""``python -m bayeskdp``."""

import sys

from bayeskdp.cli import UNUSABLE_INPUT, main
from bayeskdp.cli.terminal import complain
from bayeskdp.core.siblings import SIBLINGS, require

if __name__ == "__main__":
    try:
        require(*SIBLINGS)  # with -m, Python looks in the working folder first
    except ImportError as error:
        complain("error", error)
        sys.exit(UNUSABLE_INPUT)
    main()
