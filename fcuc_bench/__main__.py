"""`python -m fcuc_bench` is the same as `fcuc`."""

from fcuc_bench.cli import main

if __name__ == "__main__":
    main()
