"""``python -m bayeskdp`` is the ``bayeskdp`` command."""

from bayeskdp.cli import main

if __name__ == "__main__":
    main()
