"""`python -m unsim_torch` is the command line."""

from unsim_torch.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
