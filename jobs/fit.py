"""A Ray job that takes the arguments of `lqs-scale fit`."""

from entry import run

if __name__ == "__main__":
    run("fit")
