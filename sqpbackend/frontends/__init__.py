"""Translate a model in, and a result back in that ecosystem's conventions."""
