"""``python -m fastqbd``."""

import sys

from fastqbd.cli import main

if __name__ == "__main__":
    sys.exit(main())
