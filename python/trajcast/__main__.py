"""`python -m trajcast`, the form that torchrun starts."""

from trajcast.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
