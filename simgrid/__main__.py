"""`python -m simgrid`."""

from simgrid.cli import main

if __name__ == "__main__":
    main()
