"""The questions, each with the error that the manual allows it. Every module here is loaded."""
