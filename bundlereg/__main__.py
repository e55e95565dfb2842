"""`python -m bundlereg`."""

from bundlereg.cli import main

raise SystemExit(main())
