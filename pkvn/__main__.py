from pkvn.cli import main

raise SystemExit(main())
