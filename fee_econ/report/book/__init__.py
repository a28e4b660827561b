"""Executes the notebooks with papermill and compiles them with Jupyter Book."""
