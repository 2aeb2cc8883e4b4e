"""``python -m lmi_design`` is the ``lmi-design`` command."""

import sys

from .cli.entry import main

if __name__ == "__main__":
    sys.exit(main())
