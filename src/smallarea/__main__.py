"""`python -m smallarea`."""

from smallarea.cli.main import main

if __name__ == "__main__":
    main()
