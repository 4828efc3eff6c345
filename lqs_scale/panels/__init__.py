"""Regression with absorbed factors. docs/panels.md describes the method.

The rows are sorted by one factor, the *inner* one, whose effects are eliminated level by level. The others are *outer*.
"""
