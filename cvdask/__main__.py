"""`python -m cvdask` is the `cvdask` command."""

from cvdask.cli import main

if __name__ == "__main__":
    main()
