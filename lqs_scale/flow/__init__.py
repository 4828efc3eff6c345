"""The stages that `pipeline.py` strings together."""
