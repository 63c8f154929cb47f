"""`python -m dmvc_torch`, and so `torchrun -m dmvc_torch`, is the `dmvc` command."""

from dmvc_torch.cli import main

raise SystemExit(main())
