"""A Ray job that takes the arguments of `lqs-scale score`."""

from entry import run

if __name__ == "__main__":
    run("score")
