import sys

from torchbffg.cli import main

sys.exit(main())
