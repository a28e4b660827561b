"""Plots, tables, the HTML report and the book build."""
