"""`python -m jaxopt_global` is the `jaxopt-global` command."""

from jaxopt_global.cli.main import main

raise SystemExit(main())
